"""The paper's operator, which weighs whole paths of one Gaussian base."""
