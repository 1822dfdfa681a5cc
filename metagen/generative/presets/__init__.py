"""The ways to fit a prior and to adapt it."""
