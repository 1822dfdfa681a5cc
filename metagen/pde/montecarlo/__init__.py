"""Paths: their noise, their schemes, the loop over time, and their averages."""
