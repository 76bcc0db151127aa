"""A grid that travels with the drift, as a change of the problem:

    v(t, x) = u(t, x + b·(horizon - t))

has the same equation, with every datum read at the moved point and b taken off every drift. No extra diffusion is
then needed to keep the weights non-negative, and at the horizon v is u.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Floats
from ..assembly import Scheme, is_invariant
from ..errors import IPDEError, ProblemError
from ..model import Averaged, Coefficient, Control, Grid, Impulse, Outside, Regimes, Slope, as_stated, signature, vector
from ._interpolate import interpolate
from ._solution import Solution

_ARRAY = "The {} is an array, but with moving=True it is needed between the nodes. Give a function."


class Travel:
    """Turns a problem for u into that for v, and its solution back."""

    def __init__(self, grid: Grid, speed: Floats, horizon: float) -> None:
        self._grid, self._speed, self._horizon = grid, speed, horizon
        self._moving = np.flatnonzero(speed).tolist()
        self._made: dict[Any, Any] = {}  # so that controls which share a function still share its work

    def __enter__(self) -> None:
        """Errors name the nodes by where they end, so those raised inside are told where they were."""

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if isinstance(error, IPDEError):
            speed = ", ".join(f"{each:.6g}" for each in self._speed)
            error.add_note(f"With moving=True, the point x stands at x + ({speed})·({self._horizon:g} - t).")

    def _moved(self, t: float, points: Sequence[Any], sign: int = 1) -> list[Any]:
        moved, grid = list(points), self._grid
        for axis in self._moving:
            x, start = points[axis] + sign * self._speed[axis] * (self._horizon - t), grid.axes[axis][0]
            moved[axis] = start + (x - start) % grid._length(axis) if grid.periodic[axis] else x
        return moved

    def problem(self, stated: Any) -> Any:
        if isinstance(stated, Regimes):
            return replace(stated, problems=[self.problem(one) for one in stated.problems])
        events = [
            replace(self._with(one, "an event", "factor", "add", "lower", "upper"), to=self._target(one.to, ()))
            for one in stated.events
        ]
        moves = [
            replace(self._with(one, "an impulse", "cost", "choose"), to=self._target(one.to, one.choose or ()))
            if isinstance(one, Impulse)
            else self._with(one, "a push", "direction", "cost")
            for one in stated.interventions
        ]
        data = self._with(stated, "the problem", "initial", "boundary", "domain", "lower_obstacle", "upper_obstacle")
        return replace(data, controls=[*map(self._control, stated.controls)], events=events, interventions=moves)

    def _control(self, control: Control) -> Control:
        variables, jumps = control.choose or (), []
        for term in control._jump_terms:
            size = term.size
            if size is not None and not is_invariant(term, self._grid, variables):
                size = self._function(size, "jump size", variables, term.measure.dim)
            jumps.append(replace(term, size=size, rate=self._read(term.rate, "jump rate", variables)))
        drift = self._less(control.drift, "drift", variables, None)
        own = self._with(control, "a control", "diffusion", "volatility", "discount", "source", "choose")
        return replace(own, drift=drift, jumps=jumps)

    def _with(self, owner: Any, name: str, *fields: str) -> Any:
        variables = getattr(owner, "choose", None) or ()
        return replace(owner, **{f: self._read(getattr(owner, f), f"{f} of {name}", variables) for f in fields})

    def _read(self, value: Any, what: str, variables: Collection[str]) -> Any:
        """`value`, or all that it holds, to be read at the moved points."""
        grid, dim = self._grid, len(self._grid.axes)
        if callable(value):
            return self._function(value, what, variables)
        if isinstance(value, Outside | Slope):
            return type(value)(self._read(value.value, what, variables))
        if isinstance(value, dict):
            return {name: self._read(bounds, what, ()) for name, bounds in value.items()}
        if isinstance(value, tuple) and not (len(value) == grid.shape[0] > max(dim, 2)):
            return tuple(self._read(item, what, variables) for item in value)
        if np.shape(value)[-dim:] == grid.shape:
            array = np.asarray(value)
            if any(np.any(array != array.take([0], axis - dim)) for axis in self._moving):
                raise ProblemError(_ARRAY.format(what))
        return value

    def _target(self, value: Any, variables: Collection[str]) -> Any:
        return None if value is None else self._less(value, "target", variables, lambda t: self._horizon - t)

    def _less(self, value: Any, what: str, variables: Collection[str], time: Callable[[float], float] | None) -> Any:
        """A vector, less the speed, or less the way that it makes in `time`."""
        entries = []
        for entry, speed in zip(vector(value, self._grid, what, "the problem", variables), self._speed, strict=True):
            stated = entry.function or self._read(entry.given, what, variables)
            if time and speed and np.ndim(stated):
                raise ProblemError(_ARRAY.format(what))
            if callable(stated) or (time and speed):
                offset = lambda t, speed=speed: speed * (time(t) if time else 1)
                function = stated if callable(stated) else lambda *x, stated=stated: stated
                entries.append(self._function(function, what, variables, offset=offset))
            else:
                entries.append(stated - speed)
        return entries

    def _function(self, f: Any, what: str, variables: Collection[str], jump_dim: int = 0, offset: Any = None) -> Any:
        if isinstance(f, Averaged):
            key = id(f), "averaged", offset
            return self._made.setdefault(key, Averaged(self._function(f.function, what, variables, jump_dim, offset)))
        takes = signature(f, len(self._grid.axes), jump_dim, what, variables)

        def read(t: float, *usual: Any, **chosen: Any) -> Any:
            arguments = [*[t] * takes.timed, *self._moved(t, usual), *map(chosen.pop, takes.positional)]
            return f(*arguments, **chosen) if offset is None else np.subtract(f(*arguments, **chosen), offset(t))

        return self._made.setdefault((id(f), takes, offset), as_stated(read, True, takes.variables))

    def restored(self, solution: Solution, scheme: Scheme) -> Solution:
        """The `solution` for v as one for u, on the given nodes at every saved time."""
        rate, t = solution._rate, solution.time or 0.0
        if rate is not None:
            rate = rate + sum(self._speed[axis] * solution.derivative(axis).values for axis in self._moving)
        saved = {time: self.restored(earlier, scheme) for time, earlier in solution._saved.items()}
        solution = replace(solution, _rate=rate, _saved=saved)
        return solution if t == self._horizon else self._resampled(solution, scheme, t)

    def _resampled(self, solution: Solution, scheme: Scheme, t: float) -> Solution:
        """Choices are the nearest node's. Where the grid has not yet arrived, its sides say what u is."""
        grid, lines = self._grid, self._moved(t, self._grid.axes, -1)
        points = [x.ravel() for x in np.meshgrid(*lines, indexing="ij")]
        lines = [
            x if wraps else x.clip(*own[[0, -1]]) for x, own, wraps in zip(lines, grid.axes, grid.periodic, strict=True)
        ]
        inside = np.meshgrid(*lines, indexing="ij")
        cells = [np.searchsorted((own[1:] + own[:-1]) / 2, x) for x, own in zip(lines, grid.axes, strict=True)]
        nearest = (..., *np.ix_(*cells))
        values = interpolate(grid, solution.values, inside).reshape(-1, grid.size)
        for row, regime in zip(values, scheme.regimes, strict=True):
            boundary, one = regime.setting.boundary, regime.problem
            left = boundary.beyond("value", points) | boundary.beyond("outside", points)
            row[left] = boundary.at(t, boundary.fold([x[left] for x in points]))
            row += boundary.continued(t, points)
            read = lambda stated: np.ravel(Coefficient(stated, grid, "data").at(t, [x.copy() for x in points]))
            alive = one.domain is None or read(one.domain) != 0
            for keep, obstacle in ((np.fmax, one.lower_obstacle), (np.fmin, one.upper_obstacle)):
                if obstacle is not None:
                    keep(row, read(obstacle), out=row, where=alive)
        arrays = {name: getattr(solution, name) for name in ("policy", "stopped", "switch", "intervention", "_free")}
        return replace(
            solution,
            values=values.reshape(scheme.shape),
            chosen={name: array[nearest] for name, array in solution.chosen.items()},
            _rate=None if solution._rate is None else interpolate(grid, solution._rate, inside),
            **{name: array[nearest] for name, array in arrays.items() if array is not None},
        )
