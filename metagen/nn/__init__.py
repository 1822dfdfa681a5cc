"""The trainer, its checkpoints, and seeded layers."""
