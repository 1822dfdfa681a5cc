"""The direct solvers, and the choice of their steps and paths."""
