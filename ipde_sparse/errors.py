"""The library's errors. Each message says what is wrong, where, and what to change."""

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "FormatError",
    "IPDEError",
    "MonotonicityError",
    "ProblemError",
    "SizeError",
]


class IPDEError(Exception):
    """Base of every error that the library raises on purpose."""


class ProblemError(IPDEError, ValueError):
    """The problem, grid or options cannot be used as stated."""


class MonotonicityError(IPDEError):
    """A matrix or a time step breaks the M-matrix conditions."""


class ConvergenceError(IPDEError):
    """An iteration ended short of its tolerance."""


class SizeError(IPDEError):
    """The job would not fit in memory; raised before it allocates."""


class FormatError(IPDEError):
    """A file or folder cannot be read or written as asked."""


class AccuracyWarning(UserWarning):
    """A returned value has lost its digits."""


class IllPosedError(MonotonicityError, ProblemError):
    """Input that leads to no nonsingular M-matrix: a step too long, a singular problem."""
