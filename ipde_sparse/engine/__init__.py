"""Bellman equations as pure algebra: policy iteration, M-matrix checks, operators, linear solvers."""
