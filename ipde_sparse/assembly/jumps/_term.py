"""One jump term on a grid at unit rate. Its quadrature is made once, unless the jumps themselves change."""

from collections.abc import Hashable
from weakref import WeakValueDictionary

import numpy as np

from ..._types import Flags
from ...engine.operators import Convolution
from ...model import Field, Jumps
from ..geometry import Boundary, Nodes
from ._convolved import lattice_part
from ._quadrature import JumpPart
from ._scattered import scattered_part
from ._sizes import Sizes
from ._tails import check_tails


class Kernels:
    """Makes equal kernels one object, so that controls share its FFT."""

    def __init__(self) -> None:
        self._known: WeakValueDictionary[Hashable, Convolution] = WeakValueDictionary()

    def shared(self, factor: Convolution) -> Convolution:
        known = self._known.setdefault((factor.kernel.shape, factor.shape, factor.edges, factor.mass), factor)
        return known if known is factor or np.array_equal(known.kernel, factor.kernel) else factor

    def stacked(self, factor: Convolution, count: int) -> Convolution:
        """`factor` acting on each of `count` regimes."""
        edges = (("clamp", "clamp"), *factor.edges)
        return self.shared(Convolution(factor.kernel[None], (count, *factor.shape), edges))


class JumpTerm:
    """`timed` tells whether the weights change with time, and `inflow_timed` whether what they bring in does."""

    def __init__(
        self, jumps: Jumps, nodes: Nodes, boundary: Boundary, order: int, owner: str, kernels: Kernels
    ) -> None:
        self._nodes, self._boundary, self._order, self._kernels = nodes, boundary, order, kernels
        self._sizes = Sizes(jumps, nodes.grid, owner)
        self.timed = self._sizes.timed
        self.inflow_timed = self.timed or boundary.timed
        self._built: tuple[float, Flags | None, JumpPart] | None = None
        self._inflow: tuple[float, JumpPart, Field] | None = None

    def at(self, t: float, free: Flags) -> JumpPart:
        """The weights, for the `free` rows at least; the same object for as long as they are unchanged."""
        if self._built is not None:
            time, rows, part = self._built
            if (time == t or not self.timed) and (rows is None or rows is free):
                return part
        nodes, sizes = self._nodes, self._sizes
        slopes, invariant = sizes.survey(t)
        check_tails(sizes, self._boundary, t)
        # A convolution where the jumps are the same at every node and move along uniform axes.
        if slopes.any() and invariant and all(nodes.grid._steps[axis] for axis in np.flatnonzero(slopes)):
            part = lattice_part(sizes, slopes, nodes, self._boundary, t, self._order)
            self._built = t, None, part._replace(factors=tuple(map(self._kernels.shared, part.factors)))
        else:
            self._built = t, free, scattered_part(sizes, slopes, nodes, self._boundary, free, t)
        return self._built[2]

    def inflow(self, t: float, part: JumpPart) -> Field:
        """What the jumps of `part` bring in from outside the box; the same object for as long as it is unchanged."""
        if self._inflow is None or self._inflow[1] is not part or (self._boundary.timed and self._inflow[0] != t):
            self._inflow = t, part, part.inflow(t)
        return self._inflow[2]
