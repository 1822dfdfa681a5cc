"""The path bank: one simulation, reweighted for many drifts."""
