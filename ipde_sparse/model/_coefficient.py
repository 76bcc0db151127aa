"""Coefficients: numbers, arrays of the grid's shape, or vectorised functions of [t,] the coordinates."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from types import CellType, CodeType, FunctionType, MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Ints, real_array
from ..errors import IPDEError, ProblemError
from ._averaged import Averaged, hat_means
from ._grid import Grid

Field = float | Floats
"""A coefficient's values: one number where it is constant."""

Chosen = Mapping[str, Floats]
"""Values of control variables by name, each shaped like the points that they go with."""

UNCHOSEN: Chosen = MappingProxyType({})


def frozen(value: Any) -> Any:
    """`value` with its arrays copied and its lists turned to tuples, so that later edits cannot reach it."""
    if isinstance(value, np.ndarray):
        value = np.array(value)
        value.flags.writeable = False
    return tuple(frozen(item) for item in value) if isinstance(value, list | tuple) else value


class Signature(NamedTuple):
    """How a user's function is called: with t or not, and which control variables follow its usual arguments."""

    timed: bool = False
    positional: tuple[str, ...] = ()
    keywords: tuple[str, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        return self.positional + self.keywords


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    if type(function) is FunctionType and not vars(function) and not function.__kwdefaults__:
        return _parameters_of(function.__code__, len(function.__defaults__ or ()))
    return list(inspect.signature(function).parameters.values())


@functools.lru_cache(maxsize=256)
def _parameters_of(code: CodeType, defaults: int) -> list[inspect.Parameter]:
    """Inspection takes longer than a small solve can spare, so it is done once for each piece of code."""
    bare = FunctionType(code, {}, None, (None,) * defaults, tuple(CellType() for _ in code.co_freevars))
    return list(inspect.signature(bare).parameters.values())


def signature(
    function: Callable[..., Any], dim: int, jump_dim: int, what: str, variables: Collection[str] = ()
) -> Signature:
    """Any arguments but [t,] coordinates[, jump][, variables] are an error."""
    count = dim + jump_dim
    function = function.pyfunc if isinstance(function, np.vectorize) else function
    if isinstance(function, np.ufunc):
        parameters = [inspect.Parameter("_", inspect.Parameter.POSITIONAL_ONLY)] * function.nin
    else:
        try:
            parameters = _parameters(function)
        except (TypeError, ValueError):
            return Signature()  # a built-in that does not tell; a wrong call is reported when it is made
    required = [p for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    names = [p.name for p in required if p.kind != p.KEYWORD_ONLY]
    timed = names[:1] == ["t"]
    usual, extra = names[timed : timed + count], tuple(names[timed + count :])
    keywords = tuple(p.name for p in parameters if p.name in variables and p.name not in names)
    wanted = [["x"], ["x", "y"]][dim - 1] if dim < 3 else [f"x{i + 1}" for i in range(dim)]
    wanted += ["z"] if jump_dim == 1 else [f"z{i + 1}" for i in range(jump_dim)]
    if clashing := [name for name in usual if name in variables]:
        raise ProblemError(
            f"The {what} has the variable {clashing[0]!r} in the place of a coordinate. Variables come after the "
            f"{count} usual argument{'s' * (count > 1)}, and need names of their own: `lambda {', '.join(wanted)}, c:`."
        )
    complete = len(usual) == count or any(p.kind == p.VAR_POSITIONAL for p in parameters)
    unknown = {p.name for p in required if p.kind == p.KEYWORD_ONLY or p.name in extra} - set(variables)
    if complete and not unknown and "t" not in usual:
        return Signature(timed, extra, keywords)
    further = f" It may then take {', '.join(variables)}, from `choose`." if variables else ""
    raise ProblemError(
        f"The {what} takes the arguments ({', '.join(p.name for p in required)}), which do not fit a grid with {dim} "
        f"{'axis' if dim == 1 else 'axes'}. Write `lambda {', '.join(wanted)}:`, or "
        f"`lambda t, {', '.join(wanted)}:` if it depends on time.{further}"
    )


def as_stated(function: Callable[..., Any], timed: bool, variables: Collection[str]) -> Callable[..., Any]:
    """``function(t, *usual, **chosen)`` as a coefficient that takes these variables, and t only if it is `timed`."""
    kind, stated = inspect.Parameter, functools.partial(function, *[0.0] * (not timed))
    usual = [kind("t", kind.POSITIONAL_ONLY)] * timed + [kind("_", kind.VAR_POSITIONAL)]
    parameters = usual + [kind(name, kind.KEYWORD_ONLY) for name in variables]
    stated.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return stated


def call(
    function: Callable[..., Any], takes: Signature, t: float, usual: Sequence[Any], chosen: Chosen, what: str
) -> Any:
    """Call a user's function. NaN and overflow are left to the caller, which can tell where they matter."""
    arguments = [t, *usual] if takes.timed else [*usual]
    for name in takes.positional:
        arguments.append(chosen[name].copy())  # the function may write to its arguments
    keywords = {name: chosen[name].copy() for name in takes.keywords} if takes.keywords else {}
    try:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)
    except IPDEError:
        raise
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"The {what} raised {type(error).__name__}: {error}. It is called with whole arrays, "
            "so it must be vectorised: use np.exp, np.maximum and np.where in place of math.exp, max and if."
        ) from error


def real_values(result: Any, shape: tuple[int, ...], what: str) -> Field:
    """`result` as a number or a float array of `shape`."""
    if type(result) is float:
        return result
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

    def __init__(self, value: Any, grid: Grid, what: str, variables: Collection[str] = ()) -> None:
        self.what, self._grid = what, grid
        self.function = value if callable(value) else None
        self._takes = signature(value, len(grid.axes), 0, what, variables) if callable(value) else Signature()
        self.timed, self.variables = self._takes.timed, self._takes.variables
        self.given = None if self.function is not None else real_values(value, grid.shape, what)

    def at(self, t: float, points: Sequence[Floats], part: slice = slice(None), chosen: Chosen = UNCHOSEN) -> Field:
        """The values at `points`, one array per axis. For an array, `part` of its first axis is those points."""
        if self.function is None:
            assert self.given is not None
            return self.given if isinstance(self.given, float) else self.given[part]
        if not isinstance(self.function, Averaged):
            return self._called(t, points, chosen)

        def under_hats(owners: Ints, coordinates: Sequence[Floats]) -> Field:
            return self._called(t, coordinates, {name: chosen[name].ravel()[owners] for name in self.variables})

        return hat_means(under_hats, self._grid, [x.ravel() for x in points]).reshape(points[0].shape)

    def over(self, times: Sequence[float], points: Sequence[Floats]) -> Floats:
        """The values at many `times`, each with its own line of `points`, for much less than as many calls of `at`."""
        out, function = np.empty(points[0].shape), self.function
        if not self.timed or function is None or isinstance(function, Averaged):
            function = lambda t, *place: self.at(t, place)

        def fill() -> None:
            for line, t, place in zip(out, times, zip(*points, strict=True), strict=True):
                result = function(t, *place)
                plain = type(result) is np.ndarray and result.dtype is out.dtype and result.shape == line.shape
                line[:] = result if plain else real_values(result, line.shape, self.what)

        call(fill, Signature(), 0.0, (), UNCHOSEN, self.what)
        return out

    def _called(self, t: float, points: Sequence[Floats], chosen: Chosen) -> Field:
        assert self.function is not None
        return real_values(call(self.function, self._takes, t, points, chosen, self.what), points[0].shape, self.what)


def _is_single(value: Any, grid: Grid) -> bool:
    """Whether `value` is one coefficient rather than a list of them."""
    if isinstance(value, np.ndarray):
        return value.shape in ((), grid.shape)
    if not isinstance(value, tuple):
        return True
    dim = len(grid.axes)
    return len(value) == grid.shape[0] != dim


def vector(value: Any, grid: Grid, name: str, owner: str, variables: Collection[str] = ()) -> list[Coefficient]:
    """One coefficient per axis."""
    dim = len(grid.axes)
    if _is_single(value, grid):
        if dim == 1 or (isinstance(value, int | float | np.number) and value == 0):
            return [Coefficient(value, grid, f"{name} of {owner}", variables)] * dim
    elif len(value) == dim:
        return [Coefficient(item, grid, f"{name}[{i}] of {owner}", variables) for i, item in enumerate(value)]
    elif dim == 1:
        real_values(value, grid.shape, f"{name} of {owner}")
    raise ProblemError(f"The {name} of {owner} must be a list of {dim} coefficients, one for each axis.")


def matrix(
    value: Any, grid: Grid, name: str, owner: str, square: bool, variables: Collection[str] = ()
) -> Coefficient | list[list[Coefficient]]:
    """One coefficient, which multiplies the identity, or one row of coefficients per axis."""
    dim = len(grid.axes)
    if _is_single(value, grid):
        return Coefficient(value, grid, f"{name} of {owner}", variables)
    nested = len(value) == dim and all(isinstance(row, tuple) or np.ndim(row) > 0 for row in value)
    lengths = {len(row) for row in value} if nested else {0}
    if len(lengths) > 1 or lengths == {0} or (square and lengths != {dim}):
        shape = f"has shape {value.shape}, but it " if isinstance(value, np.ndarray) else ""
        raise ProblemError(
            f"The {name} of {owner} {shape}must be one coefficient (a number, a function, or an array of the "
            f"grid's shape {grid.shape}) or nested lists of them, {dim}×{dim if square else 'P'}."
        )
    return [
        [Coefficient(item, grid, f"{name}[{i}][{j}] of {owner}", variables) for j, item in enumerate(row)]
        for i, row in enumerate(value)
    ]
