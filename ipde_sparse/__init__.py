"""Monotone sparse solvers for Bellman equations of controlled Lévy processes."""

from .engine._bellman import Bellman
from .engine._check import check_m_matrix
from .engine._howard import howard
from .errors import *
