"""One problem's matrices and data at a given time. What does not depend on time is built once."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from .._types import Flags, Floats, Ints
from ..engine import check_obstacles
from ..engine.operators import Links, Term, scale_rows
from ..errors import MonotonicityError, ProblemError
from ..levy import Measure
from ..model import Coefficient, Control, Field, Jumps, Problem
from .geometry import Boundary, Nodes
from .jumps import JumpPart, JumpTerm, Kernels
from .local import OwnMoments, local_matrix

_Value = TypeVar("_Value")
_JumpTotal = tuple[sparse.csr_array | None, tuple[Term, ...], Field]  # as in `Matrices`


class InTime(Generic[_Value]):
    """A function of time that keeps its last value, for ever unless it is `timed`."""

    def __init__(self, build: Callable[[float], _Value], timed: bool) -> None:
        self.timed = timed
        self._build = build
        self._last: tuple[float, _Value] | None = None

    def __call__(self, t: float) -> _Value:
        if self._last is None or (self.timed and self._last[0] != t):
            self._last = t, self._build(t)
        return self._last[1]


class Matrices(NamedTuple):
    """One control's operators on the owned rows, all zero in fixed rows."""

    local: Links
    scattered: sparse.csr_array | None  # off-diagonal weights of the jumps that are no convolution
    terms: tuple[Term, ...]
    leaving: Field
    discount: Field


class Forcing(NamedTuple):
    """One control's terms without u; they mean nothing in fixed rows."""

    source: Field
    inflow: Field


class Held(NamedTuple):
    """The rows whose value is given, and the obstacles (None if absent)."""

    rows: Ints
    values: Floats
    lower: Floats | None
    upper: Floats | None

    def imposed(self, values: Floats) -> Floats:
        """A copy of the owned `values` with these rows set; an obstacle overrules a boundary value."""
        values, rows = values.copy(), self.rows
        lower = -np.inf if self.lower is None else self.lower[rows]
        values[rows] = np.clip(self.values, lower, np.inf if self.upper is None else self.upper[rows])
        return values


class Parts:
    """`matrices[k](t)`, `forcing[k](t)`, `free(t)` and `held(t)` of a `Problem`. `regime` names it in errors."""

    def __init__(self, problem: Problem, nodes: Nodes, order: int, regime: str, kernels: Kernels) -> None:
        self._problem, self._nodes, self._order, self._regime = problem, nodes, order, regime
        self._kernels = kernels
        self.boundary = Boundary(problem.boundary, nodes.grid, regime)
        self._domain, self._lower, self._upper = (
            None if value is None else self._coefficient(value, name + regime)
            for name, value in (
                ("domain", problem.domain),
                ("lower obstacle", problem.lower_obstacle),
                ("upper obstacle", problem.upper_obstacle),
            )
        )
        if self._domain is not None and len(self.boundary.values) != 1:
            raise ProblemError(
                f"The domain{regime} needs one boundary value for the nodes outside it; "
                "give boundary as a number or a function."
            )
        self._inside = InTime(self._sample_domain, _timed(self._domain))
        self.free = InTime(self._free, self._inside.timed)
        self._fixed = InTime(self._fixed_points, self.free.timed)
        self._obstacles = InTime(self._sample_obstacles, _timed(self._lower, self._upper, self._domain))
        self._given = InTime(lambda t: self.boundary.at(t, self._fixed(t)[1]), self.free.timed or self.boundary.timed)
        self.held = InTime(self._held, self._given.timed or self._obstacles.timed)
        if self._obstacles.timed:
            nodes.keep(self._lower, self._upper)
        self._jumps: dict[Hashable, tuple[InTime[JumpPart], InTime[Field]]] = {}
        self._totals: dict[
            Hashable, tuple[InTime[_JumpTotal], InTime[Field]]
        ] = {}  # of controls with the same jump terms
        self._rates: dict[Hashable, InTime[Floats]] = {}
        self.names = [
            f"control {k}" + (f" ({control.name!r})" if control.name is not None else "") + regime
            for k, control in enumerate(problem.controls)
        ]
        made = [self._control(control, name) for control, name in zip(problem.controls, self.names, strict=True)]
        self.matrices, self.forcing = [pair[0] for pair in made], [pair[1] for pair in made]

    def _coefficient(self, value: Any, what: str) -> Coefficient:
        return Coefficient(value, self._nodes.grid, what)

    def initial(self) -> Floats:
        if self._problem.initial is None:
            raise ProblemError(
                f"The problem{self._regime} has no initial values; give Problem(..., initial=...), "
                "or use solve_stationary."
            )
        stated = self._coefficient(self._problem.initial, "initial value" + self._regime)
        nodes = self._nodes
        if self._domain is None:
            return nodes.full(nodes.sample(stated, 0.0))
        # Outside the domain the formula need not make sense.
        inside = self._inside(0.0)
        values = nodes.full(nodes.sample(stated, 0.0, inside))
        values[~inside] = self.boundary.at(0.0, [axis.ravel()[~inside] for axis in nodes.points])
        return values

    def _free(self, t: float) -> Flags:
        free = ~self.boundary.on_edge(self._nodes)
        return free if self._domain is None else free & self._inside(t)

    def _sample_domain(self, t: float) -> Flags:
        assert self._domain is not None
        inside = self._nodes.full(self._nodes.sample(self._domain, t))
        if (wrong := (inside != 0) & (inside != 1)).any():
            row = int(wrong.argmax())
            raise ProblemError(
                f"The {self._domain.what} is {inside[row]:g} at {self._nodes.describe(row)}; "
                "it must be true or false, as in `lambda x, y: x**2 + y**2 < 1`."
            )
        return inside == 1

    def _fixed_points(self, t: float) -> tuple[Ints, list[Floats]]:
        rows = np.flatnonzero(~self.free(t))
        index = np.unravel_index(self._nodes.first + rows, self._nodes.grid.shape)
        return rows, [line[i] for line, i in zip(self._nodes.grid.axes, index, strict=True)]

    def _sample_obstacles(self, t: float) -> list[Floats | None]:
        nodes, inside = self._nodes, None if self._domain is None else self._inside(t)
        sides: list[Floats | None] = [None, None]
        for place, (side, absent) in enumerate(((self._lower, -np.inf), (self._upper, np.inf))):
            if side is not None:
                values = nodes.full(nodes.sample(side, t, inside, infinite=True))
                # Outside the domain the state is dead, as it is outside the box.
                sides[place] = values if inside is None else np.where(inside, values, absent)
        check_obstacles(sides[0], sides[1], lambda row: f"{nodes.describe(row)}{self._regime}, t = {t:g}")
        return sides

    def _held(self, t: float) -> Held:
        lower, upper = self._obstacles(t)
        return Held(self._fixed(t)[0], self._given(t), lower, upper)

    def _control(self, control: Control, name: str) -> tuple[InTime[Matrices], InTime[Forcing]]:
        nodes, free = self._nodes, self.free
        own = OwnMoments(control, nodes, name)
        discount, source = (
            self._sampled(self._coefficient(value, f"{word} of {name}"))
            for word, value in (("discount", control.discount), ("source", control.source))
        )
        terms = [(self._rate(jumps, name), *self._jump(jumps, name)) for jumps in control._jump_terms]
        jumps_timed = free.timed or any(rate.timed or part.timed for rate, part, _ in terms)

        def build_local(t: float) -> Links:
            moments = own.at(t, free(t))
            for rate, part, _ in terms:
                moments = moments.plus(part(t).moments, rate(t))
            with np.errstate(over="ignore", invalid="ignore"):
                matrix = local_matrix(moments, nodes, free(t), self._order)
            return checked_links(matrix, nodes.rows, f"The local operator of {name}", nodes.describe)

        def build_jumps(t: float) -> _JumpTotal:
            scattered, convolved = None, []
            leaving: Field = 0.0
            for rate, part, _ in terms:
                convolved += [(rate(t), factor) for factor in part(t).factors]
                if (atoms := part(t).scattered) is not None:
                    scaled = scale_rows(atoms, rate(t))
                    scattered = scaled if scattered is None else scattered + scaled
                leaving = leaving + rate(t) * part(t).leaving if part(t).leaving.any() else leaving
            return scattered, tuple(convolved), leaving

        def build_inflow(t: float) -> Field:
            return sum((rate(t) * inflow(t) for rate, _, inflow in terms if np.ndim(inflow(t))), 0.0)

        local = InTime(build_local, own.timed or jumps_timed)
        if local.timed:
            nodes.keep(*own.coefficients)
        inflow_timed = jumps_timed or any(inflow.timed for _, _, inflow in terms)
        fresh = InTime(build_jumps, jumps_timed), InTime(build_inflow, inflow_timed)
        jumps, inflow = self._totals.setdefault(tuple(terms), fresh)
        return (
            InTime(lambda t: Matrices(local(t), *jumps(t), discount(t)), local.timed or discount.timed),
            InTime(lambda t: Forcing(source(t), inflow(t)), source.timed or inflow.timed),
        )

    def _sampled(self, coefficient: Coefficient) -> InTime[Field]:
        if self.free.timed:
            self._nodes.keep(coefficient)
        return InTime(lambda t: self._nodes.sample(coefficient, t, self.free(t)), coefficient.timed or self.free.timed)

    def _rate(self, jumps: Jumps, name: str) -> InTime[Floats]:
        rate = self._coefficient(jumps.rate, f"jump rate of {name}")
        key = rate.given if isinstance(rate.given, float) else id(jumps.rate), isinstance(rate.given, float)
        if key not in self._rates:
            if self.free.timed:
                self._nodes.keep(rate)
            self._rates[key] = InTime(
                lambda t: np.where(self.free(t), self._nodes.sample(rate, t, self.free(t), sign=True), 0.0),
                rate.timed or self.free.timed,
            )
        return self._rates[key]

    def _jump(self, jumps: Jumps, name: str) -> tuple[InTime[JumpPart], InTime[Field]]:
        key = _identity(jumps.measure), id(jumps.size), jumps.axis, jumps.compensate
        if key not in self._jumps:
            term = JumpTerm(jumps, self._nodes, self.boundary, self._order, name, self._kernels)
            part = InTime(lambda t: term.at(t, self.free(t)), term.timed or self.free.timed)
            self._jumps[key] = part, InTime(lambda t: term.inflow(t, part(t)), part.timed or term.inflow_timed)
        return self._jumps[key]


def _identity(measure: Measure) -> Hashable:
    """Equal measures share their quadrature, if they can be hashed; a plain dataclass cannot."""
    try:
        hash(measure)
    except TypeError:
        return id(measure)
    return measure


def _timed(*coefficients: Coefficient | None) -> bool:
    return any(coefficient is not None and coefficient.timed for coefficient in coefficients)


def checked_links(matrix: sparse.csr_array, rows: Ints, what: str, describe: Callable[[int], str]) -> Links:
    """Validate a generator's sparse part: finite entries, weights ≥ 0, row sums ≤ 0."""
    sums = np.zeros(rows.size)
    links = Links.of(matrix, rows, sums)
    if links.sound and links.off_diagonal.min(initial=0) >= 0 and np.all(sums <= 1e-12 * links.off_diagonal):
        return links
    owners = np.repeat(np.arange(rows.size), np.diff(matrix.indptr))
    wrong = ~np.isfinite(matrix.data) | ((matrix.data < 0) & (matrix.indices != rows[owners]))
    row = owners[wrong.argmax()] if wrong.any() else np.argmax(sums > 1e-12 * links.off_diagonal)
    fault = f"the weight {matrix.data[wrong.argmax()]:g}" if wrong.any() else f"the row sum {sums[row]:g}"
    raise MonotonicityError(
        f"{what} has {fault} at {describe(int(row))}. If the coefficients or the node spacing there are extreme, "
        "rescale the problem; otherwise this is a fault in ipde_sparse."
    )
