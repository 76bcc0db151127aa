"""Monotone sparse solvers for Bellman equations of controlled Lévy processes."""
