"""Coefficients: numbers, arrays of the grid's shape, or vectorised functions of [t,] the coordinates."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._types import Floats, real_array
from ..errors import IPDEError, ProblemError
from ._grid import Grid

Field = float | Floats
"""A coefficient's values: one number where it is constant."""


def frozen(value: Any) -> Any:
    """`value` with its arrays copied and its lists turned to tuples, so that later edits cannot reach it."""
    if isinstance(value, np.ndarray):
        value = np.array(value)
        value.flags.writeable = False
    return tuple(frozen(item) for item in value) if isinstance(value, list | tuple) else value


def takes_time(function: Callable[..., Any], dim: int, jump_dim: int, what: str) -> bool:
    """Whether the first argument is t. Any signature but [t,] coordinates[, jump] is an error."""
    count = dim + jump_dim
    function = function.pyfunc if isinstance(function, np.vectorize) else function
    if isinstance(function, np.ufunc):
        names, open_ended, valid = ["x"] * function.nin, False, True
    else:
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            return False  # a built-in that does not tell; a wrong call is reported when it is made
        required = [p for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        names = [p.name for p in required]
        open_ended = any(p.kind == p.VAR_POSITIONAL for p in parameters)
        valid = all(p.kind != p.KEYWORD_ONLY for p in required)
    timed = names[:1] == ["t"]
    given = len(names) - timed
    if valid and "t" not in names[1:] and (given == count or (open_ended and given < count)):
        return timed
    wanted = [["x"], ["x", "y"]][dim - 1] if dim < 3 else [f"x{i + 1}" for i in range(dim)]
    wanted += ["z"] if jump_dim == 1 else [f"z{i + 1}" for i in range(jump_dim)]
    raise ProblemError(
        f"The {what} takes the arguments ({', '.join(names)}), which do not fit a grid with {dim} "
        f"{'axis' if dim == 1 else 'axes'}. Write `lambda {', '.join(wanted)}:`, or "
        f"`lambda t, {', '.join(wanted)}:` if it depends on time."
    )


def call(function: Callable[..., Any], arguments: Sequence[Any], what: str) -> Any:
    """Call a user's function. NaN and overflow are left to the caller, which can tell where they matter."""
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except IPDEError:
        raise
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"The {what} raised {type(error).__name__}: {error}. It is called with whole arrays, "
            "so it must be vectorised: use np.exp, np.maximum and np.where in place of math.exp, max and if."
        ) from error


def real_values(result: Any, shape: tuple[int, ...], what: str) -> Field:
    """`result` as a number or a float array of `shape`."""
    array = real_array(result)
    if array is None:
        raise ProblemError(
            f"The {what} gives {type(result).__name__} that is not real numbers; it must be a number, an array "
            "of the grid's shape, or a vectorised function that returns one of these."
        )
    if array.shape not in ((), shape):
        raise ProblemError(
            f"The {what} has shape {array.shape} where a number or shape {shape} is needed. "
            "Vectors and matrices are lists of coefficients, one for each entry."
        )
    return array.astype(float, copy=False) if array.ndim else float(array)


class Coefficient:
    """One coefficient, checked against a grid. `what` names it in errors."""

    def __init__(self, value: Any, grid: Grid, what: str) -> None:
        self.what = what
        self.function = value if callable(value) else None
        self.timed = self.function is not None and takes_time(value, len(grid.axes), 0, what)
        self.given = None if self.function is not None else real_values(value, grid.shape, what)

    def at(self, t: float, points: Sequence[Floats], part: slice = slice(None)) -> Field:
        """The values at `points`, one array per axis. For an array, `part` of its first axis is those points."""
        if self.function is None:
            assert self.given is not None
            return self.given if isinstance(self.given, float) else self.given[part]
        result = call(self.function, [t, *points] if self.timed else points, self.what)
        return real_values(result, points[0].shape, self.what)


def _is_single(value: Any, grid: Grid) -> bool:
    """Whether `value` is one coefficient rather than a list of them."""
    if isinstance(value, np.ndarray):
        return value.shape in ((), grid.shape)
    if not isinstance(value, tuple):
        return True
    dim = len(grid.axes)
    return len(value) == grid.shape[0] != dim


def vector(value: Any, grid: Grid, name: str, owner: str) -> list[Coefficient]:
    """One coefficient per axis."""
    dim = len(grid.axes)
    if _is_single(value, grid):
        if dim == 1 or (isinstance(value, int | float | np.number) and value == 0):
            return [Coefficient(value, grid, f"{name} of {owner}")] * dim
    elif len(value) == dim:
        return [Coefficient(item, grid, f"{name}[{i}] of {owner}") for i, item in enumerate(value)]
    elif dim == 1:
        real_values(value, grid.shape, f"{name} of {owner}")
    raise ProblemError(f"The {name} of {owner} must be a list of {dim} coefficients, one for each axis.")


def matrix(value: Any, grid: Grid, name: str, owner: str, square: bool) -> Coefficient | list[list[Coefficient]]:
    """One coefficient, which multiplies the identity, or one row of coefficients per axis."""
    dim = len(grid.axes)
    if _is_single(value, grid):
        return Coefficient(value, grid, f"{name} of {owner}")
    nested = len(value) == dim and all(isinstance(row, tuple) or np.ndim(row) > 0 for row in value)
    lengths = {len(row) for row in value} if nested else {0}
    if len(lengths) > 1 or lengths == {0} or (square and lengths != {dim}):
        shape = f"has shape {value.shape}, but it " if isinstance(value, np.ndarray) else ""
        raise ProblemError(
            f"The {name} of {owner} {shape}must be one coefficient (a number, a function, or an array of the "
            f"grid's shape {grid.shape}) or nested lists of them, {dim}×{dim if square else 'P'}."
        )
    return [
        [Coefficient(item, grid, f"{name}[{i}][{j}] of {owner}") for j, item in enumerate(row)]
        for i, row in enumerate(value)
    ]
