"""What the generative half and the PDE half share: processes, weights, divergences, seeds."""
