"""The default preset: a few-shot network, then a diffusion for each task."""
