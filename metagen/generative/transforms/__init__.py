"""Invertible maps from a table towards noise."""
