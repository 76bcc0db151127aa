"""What the controls, interventions and events of one problem share on a grid."""

from collections.abc import Collection, Hashable
from typing import Any

from ..engine import sign_of
from ..errors import ProblemError
from ..model import Coefficient, Problem
from .geometry import Boundary, Domain, Nodes, Sampled
from .jumps import Kernels
from .local import Stencil


class Setting:
    """`suffix` names the regime in errors, and `shared` holds work that several controls can use."""

    def __init__(self, problem: Problem, nodes: Nodes, order: int, suffix: str, kernels: Kernels) -> None:
        self.nodes, self.order, self.suffix, self.kernels = nodes, order, suffix, kernels
        self.sign = sign_of(problem.sense)
        self.boundary = Boundary(problem.boundary, nodes.grid, suffix)
        self.domain = None if problem.domain is None else Coefficient(problem.domain, nodes.grid, "domain" + suffix)
        if self.domain is not None and len(self.boundary.values) != 1:
            raise ProblemError(
                f"The domain{suffix} needs one boundary value for the nodes outside it; "
                "give boundary as a number or a function."
            )
        self.moves = self.domain is not None and self.domain.timed
        self.timed = self.moves or self.boundary.timed
        # Whether the local operator reads the boundary's data, beside the nodes that hold them.
        self.reads_edges = self.domain is not None or self.boundary.has("outside") or self.boundary.has("slope")
        # A speed through a constrained side that is only round-off.
        self.at_rest = 1e-14 * max(nodes.grid._length(axis) for axis in range(nodes.dim))
        self.shared: dict[Hashable, Any] = {}
        self._stencils: dict[float, Stencil] = {}

    def stencil(self, t: float) -> Stencil:
        """The geometry at `t`. It is built once, unless the domain moves; a step then needs that of both its ends."""
        t = t if self.moves else 0.0
        if t not in self._stencils:
            domain = None if self.domain is None else Domain(self.domain, self.boundary, t)
            self._stencils = dict([*self._stencils.items()][-1:]) | {
                t: Stencil(self.nodes, self.boundary, domain, self.order)
            }
        return self._stencils[t]

    def sampled(self, value: Any, what: str, variables: Collection[str] = (), **rules: Any) -> Sampled:
        """`rules` are those of `Sampled`."""
        return Sampled(Coefficient(value, self.nodes.grid, what, variables), self.nodes, **rules)
