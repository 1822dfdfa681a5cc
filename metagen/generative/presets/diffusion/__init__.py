"""The preset in which a task's drift and diffusion networks do all of the adapting."""
