"""Time stepping, stationary solves, refinement, and the `Solution`."""
