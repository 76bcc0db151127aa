"""Assertions for testing your own discretisation, with any test runner.

A failure is an `AssertionError` that names the row, the column, the value and, given a grid, the
coordinates. `grid` may be a `Grid`, one array of nodes, or a tuple of such arrays, with unknowns in C order.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._types import Floats, Ints
from .engine import Bellman, howard
from .engine.operators import Found, Scan, Violation, Violations, check_m_matrix, explain, whole_rows
from .errors import MonotonicityError, ProblemError

__all__ = ["assert_comparison", "assert_generator", "assert_m_matrix", "observed_order"]

_SHOWN = 5
_PROBED_NODES = 200


def assert_m_matrix(A: Any, grid: Any = None) -> None:
    """Assert that a matrix is a nonsingular, diagonally dominant M-matrix.

    Parameters
    ----------
    A : matrix, operator, or Bellman
        Anything that `check_m_matrix` takes. Of a `Bellman`, every control's matrix is checked.
    grid : optional
        Adds coordinates to the message.

    Examples
    --------
    >>> assert_m_matrix([[2, -1], [-1, 2]])
    >>> assert_m_matrix([[2, 0.5], [-1, 2]], grid=[0.0, 0.1])
    Traceback (most recent call last):
    AssertionError: The matrix is not a nonsingular, diagonally dominant M-matrix (1 violation):
      row 0 at (0), column 1 at (0.1): the off-diagonal entry 0.5 has the wrong sign
    """
    __tracebackhide__ = True
    named = {"The matrix": A}
    if isinstance(A, Bellman):
        named = {f"The matrix of control {k}": matrix for k, matrix in enumerate(A.matrices)}
    for name, matrix in named.items():
        violations = check_m_matrix(matrix).violations
        places = _Places(grid, np.shape(matrix)[0], A)
        _fail(f"{name} is not a nonsingular, diagonally dominant M-matrix", violations, places)


def assert_generator(L: Any, grid: Any = None, *, conservative: ArrayLike = False) -> None:
    """Assert that a matrix generates a Markov chain: off-diagonal entries >= 0 and row sums <= 0.

    Parameters
    ----------
    L : matrix, operator, or System
        Of a `System`, every ``local[k]`` and ``jumps[k]`` is checked.
    grid : optional
        Adds coordinates to the message.
    conservative : bool or array of bool
        Where true, the row must sum to zero up to round-off. Elsewhere a negative sum passes, as the rate
        of leaving the grid.

    Examples
    --------
    >>> assert_generator([[-1, 1], [1, -3]])
    >>> assert_generator([[-1, 1], [1, -3]], conservative=True)
    Traceback (most recent call last):
    AssertionError: The matrix is not a generator (1 violation):
      row 1, column 1: the row sum -2 is not zero: the row leaks
    """
    __tracebackhide__ = True
    named = {"The matrix": L}
    if _is_system(L):
        named = {f"{part}[{k}]": each for part in ("local", "jumps") for k, each in enumerate(getattr(L, part))}
    closed = np.asarray(conservative, dtype=bool)
    for name, matrix in named.items():
        scan = Scan(matrix, sign=1)
        if closed.ndim and closed.size != scan.size:
            raise ProblemError(f"conservative has {closed.size} entries; give one flag, or {scan.size}.")
        groups = [
            scan.not_finite,
            scan.wrong_signs,
            whole_rows("row sum", scan.sums > scan.allowance, scan.sums),
            whole_rows("leak", closed.ravel() & (scan.sums < -scan.allowance), scan.sums),
        ]
        _fail(f"{name} is not a generator", Violations(groups), _Places(grid, scan.size, L))


def assert_comparison(
    scheme: Any, grid: Any = None, *, around: ArrayLike = 0.0, trials: int = 3, tol: float = 1e-8, seed: int = 0
) -> None:
    """Assert the comparison principle: raising the data never lowers the solution.

    Parameters
    ----------
    scheme : matrix, Bellman, or callable
        A matrix A of ``A u = b`` must pass `assert_m_matrix`, which proves the principle. So must the
        matrices of a `Bellman`, except that single ones may be singular; it is also solved with raised
        right-hand sides. A callable ``u -> u_new`` is probed: at random states, single nodes (all of
        them, up to 200) and then random sets of nodes are raised. Probing can refute but not prove.
    grid : optional
        Adds coordinates to the message. For a callable it gives the shape of ``u``, and may be just a
        shape or a number of nodes. A callable that raises `ValueError` on that shape gets flat arrays.
    around : array_like
        For a callable: the state near which to probe. An array also gives the shape of ``u``.
    trials : int
        The number of random states or right-hand sides.
    tol : float
        The fall that counts as round-off, relative to the largest value.
    seed : int
        Seeds a private random generator.

    Examples
    --------
    >>> heat = lambda ratio: lambda u: u + ratio * (np.roll(u, 1) - 2 * u + np.roll(u, -1))
    >>> assert_comparison(heat(0.5), 10)
    >>> assert_comparison(heat(0.6), 10)
    Traceback (most recent call last):
    AssertionError: The step is not monotone (1 violation):
      row 0, column 0: raising u in this column lowers the result in this row, with slope -0.2
    """
    __tracebackhide__ = True
    if trials < 1:
        raise ProblemError(f"trials is {trials}; give at least 1.")
    random = np.random.default_rng(seed)
    if isinstance(scheme, Bellman):
        _compare_solutions(scheme, _Places(grid, scheme.rhs[0].size, scheme), trials, tol, random)
    elif _is_system(scheme):
        assert_generator(scheme, grid)
    elif callable(scheme) and not hasattr(scheme, "shape"):  # a LinearOperator is callable too
        _probe(scheme, grid, np.asarray(around, dtype=float), trials, tol, random)
    else:
        assert_m_matrix(scheme, grid)


def observed_order(spacings: ArrayLike, errors: ArrayLike, *, at_least: float | None = None) -> float:
    """The order p of ``|error| ≈ C·spacing^p``, fitted by least squares to the logarithms.

    Parameters
    ----------
    spacings, errors : array_like
        The mesh widths or time steps of two or more runs, in any order, and their errors.
    at_least : float, optional
        Raise `AssertionError`, with the table of errors, if the order is lower.

    Examples
    --------
    >>> round(observed_order([0.1, 0.05, 0.025], [4e-2, 1e-2, 2.5e-3]), 6)
    2.0
    """
    __tracebackhide__ = True
    widths, sizes = np.asarray(spacings, dtype=float), np.abs(errors).astype(float)
    if widths.ndim != 1 or widths.shape != sizes.shape or np.unique(widths).size < 2:
        raise ProblemError(f"Give one error for each of two or more distinct spacings; got {widths} and {sizes}.")
    for name, values in (("spacing", widths), ("error", sizes)):
        usable = np.isfinite(values) & (values > 0)
        if not usable.all():
            run = usable.argmin()
            raise ProblemError(f"The {name} of run {run} is {values[run]}; a fit needs positive, finite ones.")
    order = float(np.polyfit(np.log(widths), np.log(sizes), 1)[0])
    if at_least is not None and not order >= at_least:
        table = "".join(f"\n  spacing {h:<12.6g} error {e:.6g}" for h, e in zip(widths, sizes, strict=True))
        raise AssertionError(f"The observed order is {order:.4g}, below {at_least:g}:{table}")
    return order


def _is_system(subject: Any) -> bool:
    return hasattr(subject, "local") and hasattr(subject, "jumps")


def _axes(grid: Any) -> list[Floats]:
    """The nodes of each axis; none if `grid` is only a count or a shape."""
    if hasattr(grid, "axes"):
        return list(grid.axes)
    is_shape = isinstance(grid, tuple) and all(isinstance(count, int | np.integer) for count in grid)
    if grid is None or np.isscalar(grid) or is_shape:
        return []
    axes = [np.asarray(axis, dtype=float) for axis in (grid if np.ndim(grid[0]) else [grid])]
    if any(axis.ndim != 1 for axis in axes):
        raise ProblemError("grid must be a Grid, one array of nodes, or a tuple with one such array an axis.")
    return axes


class _Places:
    """Words for the position of an unknown, on `grid` or else on the one that `subject` was assembled on."""

    def __init__(self, grid: Any, size: int, subject: Any = None) -> None:
        self._axes = _axes(getattr(subject, "_layout", None) if grid is None else grid)
        self._shape = tuple(axis.size for axis in self._axes)
        self._nodes, self._size = math.prod(self._shape), size
        if size % self._nodes:
            raise ProblemError(f"The grid has {self._nodes} nodes, but there are {size} unknowns.")

    def __call__(self, index: int) -> str:
        if not self._axes:
            return str(index)
        regime, node = divmod(index, self._nodes)
        point = [f"{axis[i]:.6g}" for axis, i in zip(self._axes, np.unravel_index(node, self._shape), strict=True)]
        return f"{index} at ({', '.join(point)})" + (f" in regime {regime}" if self._size > self._nodes else "")


def _words(violation: Violation) -> str:
    value = f"{violation.value:.6g}"
    if violation.rule == "leak":
        return f"the row sum {value} is not zero: the row leaks"
    if violation.rule == "slope":
        return f"raising u in this column lowers the result in this row, with slope {value}"
    return explain(violation)


def _fail(headline: str, violations: Sequence[Violation], places: _Places) -> None:
    __tracebackhide__ = True
    if count := len(violations):
        lines = [f"{headline} ({count:,} violation{'s' * (count > 1)}):"]
        lines += [f"  row {places(v.row)}, column {places(v.column)}: {_words(v)}" for v in violations[:_SHOWN]]
        raise AssertionError("\n".join(lines + [f"  and {count - _SHOWN:,} more"] * (count > _SHOWN)))


def _compare_solutions(bellman: Bellman, places: _Places, trials: int, tol: float, random: np.random.Generator) -> None:
    __tracebackhide__ = True
    for k, (matrix, rhs) in enumerate(zip(bellman.matrices, bellman.rhs, strict=True)):
        # A singular control is harmless where others lead out of it, as with switching; `howard` decides.
        allowed = np.isfinite(rhs)
        violations = [v for v in check_m_matrix(matrix).violations if v.rule != "singular" and allowed[v.row]]
        _fail(f"The matrix of control {k} is not monotone", violations, places)
    try:
        before = howard(bellman)
        for _ in range(trials):
            # One rise for all controls, in proportion to the row sum, keeps cycles of switches unprofitable.
            rise = random.random(before.values.size) * (np.abs(before.values).max() or 1.0)
            ones = np.ones_like(rise)
            raised = [b + rise * (A @ ones).clip(min=0) for A, b in zip(bellman.matrices, bellman.rhs, strict=True)]
            after = howard(
                Bellman(bellman.matrices, raised, sense=bellman.sense, lower=bellman.lower, upper=bellman.upper)
            )
            fall = before.values - after.values
            if fall.max() > before.error_bound + after.error_bound + tol * np.abs(before.values).max():
                row = int(fall.argmax())
                raise AssertionError(f"Higher right-hand sides lower row {places(row)} by {fall[row]:.6g}.")
    except MonotonicityError as error:
        raise AssertionError(f"The equation has no comparison principle. {error}") from None


def _probe(
    step: Callable[[Floats], Any], grid: Any, around: Floats, trials: int, tol: float, random: np.random.Generator
) -> None:
    __tracebackhide__ = True
    if around.ndim:
        shape = around.shape
    elif grid is None:
        raise ProblemError("To probe a step, give its grid, its number of nodes, or a state as around=.")
    else:
        shape = tuple(axis.size for axis in _axes(grid)) or tuple(np.atleast_1d(grid).tolist())
    size, scale = math.prod(shape), float(np.abs(around).max()) or 1.0
    places = _Places(grid, size)
    if len(shape) > 1 and not around.ndim:
        try:
            step(np.full(shape, around))
        except ValueError:
            shape = (size,)

    def apply(state: Floats) -> Floats:
        result = step(state.reshape(shape).copy())
        result = np.array(getattr(result, "values", result), dtype=float).ravel()
        if result.size != size:
            raise ProblemError(f"The step gave {result.size} values for {size}; it must return the new state.")
        broken = whole_rows("finite", ~np.isfinite(result), result)
        _fail("The result of the step is not finite", Violations([broken]), places)
        return result

    for trial in range(trials):
        # Rough states and nearly flat ones take different branches of a nonlinear step.
        rise = scale * 0.1 ** (trial % 3)
        state = around.ravel() + rise * random.random(size)
        groups = list(np.unique([0, size - 1, *random.permutation(size)[:_PROBED_NODES]])[:, None])
        if size > _PROBED_NODES:  # sparse sets that together hold every node
            groups += np.array_split(random.permutation(size), _PROBED_NODES)
        _fail("The step is not monotone", _first_fall(apply, state, groups, rise, tol), places)


def _first_fall(
    step: Callable[[Floats], Floats], state: Floats, groups: list[Ints], rise: float, tol: float
) -> Sequence[Violation]:
    """Raise each group of nodes in turn. If a result falls, trace the fall to one node by bisection."""

    def raised(nodes: Ints) -> Floats:
        higher = state.copy()
        higher[nodes] += rise
        return step(higher)

    before = step(state)
    floor = before - tol * np.abs(before).max()
    falls = lambda nodes: bool(np.any(raised(nodes) < floor))
    group = next(filter(falls, groups), None)
    if group is None:
        return []
    last = bisect.bisect_left(range(group.size), True, key=lambda count: falls(group[: count + 1]), hi=group.size - 1)
    before, after = raised(group[:last]), raised(group[: last + 1])
    rows = np.flatnonzero(after < floor)
    return Violations([Found("slope", rows, np.full(rows.size, group[last]), (after - before)[rows] / rise)])
