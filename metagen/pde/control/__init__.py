"""Stochastic control: one policy for many scenarios."""
