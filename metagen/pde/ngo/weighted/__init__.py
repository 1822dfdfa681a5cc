"""Operators that weigh paths of one Gaussian base: the paper's, and the default of format 1."""
