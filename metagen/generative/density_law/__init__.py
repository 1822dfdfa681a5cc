"""The law of a preset's density: each task gets a density of its own, and is answered from it."""
