"""One jump term on a grid at unit rate. Its quadrature is made once, unless the jumps themselves change."""

from collections.abc import Hashable
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np

from ..._types import Flags, Floats, Ints
from ...engine.operators import Convolution
from ...model import UNCHOSEN, Chosen, Field, Jumps
from ..geometry import Boundary, Nodes
from ._convolved import lattice_part
from ._graded import graded_part
from ._integrability import check_tails
from ._quadrature import JumpPart, Trial
from ._scattered import Scatter
from ._sizes import Ranges, Sizes


class Kernels:
    """Makes equal kernels one object, so that controls share its FFT."""

    def __init__(self) -> None:
        self._known: WeakValueDictionary[Hashable, Convolution] = WeakValueDictionary()
        self._stacked: WeakKeyDictionary[Convolution, dict[int, Convolution]] = WeakKeyDictionary()

    def shared(self, factor: Convolution) -> Convolution:
        if type(factor) is not Convolution:  # there is more to it than its kernel
            return factor
        known = self._known.setdefault((factor.kernel.shape, factor.shape, factor.edges, factor.mass), factor)
        return known if known is factor or np.array_equal(known.kernel, factor.kernel) else factor

    def stacked(self, factor: Convolution, count: int) -> Convolution:
        """`factor` acting on each of `count` regimes."""
        lifted = self._stacked.setdefault(factor, {})
        if count not in lifted:
            lifted[count] = factor.stacked(count)
        return lifted[count]


class JumpTerm:
    """`timed` tells whether the weights change with time, and `inflow_timed` whether what they bring in does.

    `variables` are those of the control variables that the size takes.
    """

    def __init__(
        self,
        jumps: Jumps,
        nodes: Nodes,
        boundary: Boundary,
        order: int,
        owner: str,
        kernels: Kernels,
        variables: Ranges | tuple[()] = (),
    ) -> None:
        self._nodes, self._boundary, self._order, self._kernels = nodes, boundary, order, kernels
        self._sizes = Sizes(jumps, nodes.grid, owner, variables)
        self.timed, self.variables = self._sizes.timed, self._sizes.variables
        self.inflow_timed = self.timed or boundary.timed
        self._built: tuple[float, Flags | None, JumpPart] | None = None
        self._inflow: tuple[float, JumpPart, Field] | None = None
        self._searched: tuple[float, Scatter] | None = None

    def at(self, t: float, free: Flags, chosen: Chosen = UNCHOSEN) -> JumpPart:
        """The weights, for the `free` rows at least; without `variables`, the same object while they are unchanged."""
        if self.variables:
            if (rows := np.flatnonzero(free)).size:
                row = rows[rows.size // 2]
                there = {name: chosen[name][row : row + 1] for name in self.variables}
                check_tails(self._sizes, self._boundary, t, self._nodes.first + row, there)
            return self._scatter(t).part(free, chosen)
        if self._built is not None:
            time, built, part = self._built
            if (time == t or not self.timed) and (built is None or built is free):
                return part
        nodes, sizes = self._nodes, self._sizes
        slopes, invariant = sizes.survey(t)
        check_tails(sizes, self._boundary, t)
        # A convolution where the jumps are the same at every node and move along uniform axes. It keeps the last cell
        # apart from what is `Outside` along one axis only, so atoms that move along several are scattered.
        moving = np.flatnonzero(slopes)
        blurred = moving.size > 1 and any("outside" in self._boundary.kinds[axis] for axis in moving)
        even = moving.size and invariant and all(nodes.grid._steps[axis] for axis in moving)
        if even and (sizes.measure._is_spread or not blurred):
            part = lattice_part(sizes, slopes, nodes, self._boundary, t, self._order)
            self._built = t, None, part._replace(factors=tuple(map(self._kernels.shared, part.factors)))
        else:
            graded = graded_part(sizes, slopes, invariant, nodes, self._boundary, free, t)
            self._built = t, free, graded or Scatter(sizes, slopes, nodes, self._boundary, t).part(free)
        return self._built[2]

    def trial(self, t: float, rows: Ints, chosen: Chosen, values: Floats) -> Trial:
        """What `at` would do to `values`, on the whole grid, in owned `rows` that each have their own `chosen`."""
        return self._scatter(t).trial(t, rows, chosen, values)

    def _scatter(self, t: float) -> Scatter:
        if self._searched is None or (self.timed and self._searched[0] != t):
            self._searched = t, Scatter(self._sizes, self._sizes.survey(t)[0], self._nodes, self._boundary, t)
        return self._searched[1]

    def inflow(self, t: float, part: JumpPart) -> Field:
        """What the jumps of `part` bring in from outside the box; the same object for as long as it is unchanged."""
        if self._inflow is None or self._inflow[1] is not part or (self._boundary.timed and self._inflow[0] != t):
            self._inflow = t, part, part.inflow(t)
        return self._inflow[2]
