"""Where a straight arm from a node first leaves the domain.

A function is asked between the nodes too, and its edge is found by bisection. An array tells only of the nodes, so
the outside is taken to be the outside nodes and the cells, faces and diagonals that they span. Either way a wall
that misses every node can be missed.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._types import Flags, Floats, Ints
from ...errors import ProblemError
from ...model import Coefficient
from ._boundary import Boundary

NEAR = 1e-6  # the least share of an arm that is left, and that is worth cutting off
_PAST = 1e-9  # how far a cut goes into the outside, so that the boundary value is read there


class Domain:
    """The domain at the time `t`. `inside` marks its nodes on the whole grid."""

    def __init__(self, stated: Coefficient, boundary: Boundary, t: float) -> None:
        self._stated, self._boundary, self._t, grid = stated, boundary, t, boundary.grid
        points = np.meshgrid(*grid.axes, indexing="ij") if stated.function is not None else ()
        values = np.broadcast_to(stated.at(t, points), grid.shape)
        if (wrong := (values != 0) & (values != 1)).any():
            node = int(wrong.argmax())
            raise ProblemError(
                f"The {stated.what} is {values.flat[node]:g} at {grid._describe(node)}; "
                "it must be true or false, as in `lambda x, y: x**2 + y**2 < 1`."
            )
        self.inside: Flags = (values == 1).ravel()
        self.exact = stated.function is not None and self._answers_anywhere()
        self._clearance: Ints | None = None

    def _answers_anywhere(self) -> bool:
        """A function that holds arrays of the grid's shape does not, and counts as an array."""
        grid = self._boundary.grid
        count = min(set(range(2, len(grid.axes) + 3)) - set(grid.shape))
        try:
            self._stated.at(self._t, [np.full(count, line[0]) for line in grid.axes])
        except (ProblemError, IndexError):
            return False
        return True

    def near(self, nodes: Ints, cells: Floats) -> Flags:
        """Whether an outside node may lie within so many cells of each of these nodes."""
        from scipy.ndimage import distance_transform_cdt

        grid = self._boundary.grid
        if self._clearance is None:
            inside = self.inside.reshape(grid.shape).copy()
            for axis in np.flatnonzero(grid.periodic):
                inside.swapaxes(0, axis)[0] = inside.swapaxes(0, axis)[-1] = False  # what lies past the seam is near
            self._clearance = distance_transform_cdt(inside).ravel()
        return (self._clearance[nodes] <= cells + 1) & (self._clearance[nodes] >= 0)

    def shares(self, starts: Floats, arms: Floats, oblique: bool) -> Floats:
        """The share of each arm, shaped (axis, arm) like its start, that lies before the outside; 1 if all does.

        An arm that is not `oblique` joins an inside node to its outside neighbour.
        """
        leaves = np.full(arms.shape[1], np.inf)
        for which, share in self._stations(starts, arms) if oblique else ():
            outside = ~self.contains(starts[:, which] + share * arms[:, which])
            leaves[which[outside]] = np.minimum(leaves[which[outside]], share[outside])
        if self.exact and leaves.size:
            leaves[~self.contains(starts + (1 - NEAR) * arms) & (leaves > 1 - NEAR)] = 1 - NEAR
            which = np.flatnonzero(leaves <= 1 - NEAR)
            low, width, starts, arms = np.zeros(which.size), leaves[which], starts[:, which], arms[:, which]
            bits = 8 if which.size <= 8 else 4 if which.size <= 100 else 1  # few arms: more points in fewer calls
            between = np.arange(1, 2**bits)[:, None]
            for _ in range(32 // bits if which.size else 0):
                width = width / 2**bits
                points = starts[:, None] + (low + between * width) * arms[:, None]
                inside = self.contains(points.reshape(len(arms), -1)).reshape(-1, which.size)
                low = low + width * np.logical_and.accumulate(inside).sum(axis=0)
            leaves[which] = np.maximum(low + width + _PAST, NEAR)
        return np.where(leaves < 1 - NEAR / 2, leaves, 1.0)

    def _stations(self, starts: Floats, arms: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Some of the arms, and the shares at which they cross a line of the grid or the diagonal of a cell."""
        grid = self._boundary.grid
        first, last = self._places(starts), self._places(starts + arms)
        for axis, line in enumerate(grid.axes):
            cells = last[axis] - first[axis]
            for step in range(1, int(np.abs(cells).max(initial=0) + NEAR) + 1):
                which = np.flatnonzero(np.abs(cells) + NEAR >= step)
                index = np.rint(first[axis, which] + step * np.sign(cells[which])).astype(int)
                crossed = line[index % line.size] + index // line.size * grid._length(axis)
                yield which, (crossed - starts[axis, which]) / arms[axis, which]
        for (i, j), sign in itertools.product(itertools.combinations(range(len(arms)), 2), (1, -1)):
            cells = np.abs(last[i] - first[i] + sign * (last[j] - first[j]))
            for step in range(1, int(cells.max(initial=0)) + 1):
                which = np.flatnonzero(cells > step)
                yield which, step / cells[which]

    def _places(self, points: Floats) -> Floats:
        """Coordinates as fractional indices, which go on past the ends of a periodic axis."""
        grid = self._boundary.grid
        return np.array([
            (x - line[0]) / (line[1] - line[0]) if wraps else np.interp(x, line, np.arange(line.size))
            for x, line, wraps in zip(points, grid.axes, grid.periodic, strict=True)
        ])  # fmt: skip

    def contains(self, points: Floats) -> Flags:
        grid = self._boundary.grid
        if not points.size:
            return np.zeros(0, dtype=bool)
        if self.exact:
            folded = zip(self._boundary.fold(list(points)), grid.axes, grid.periodic, strict=True)
            within = [x if wraps else x.clip(line[0], line[-1]) for x, line, wraps in folded]
            return np.broadcast_to(self._stated.at(self._t, within), points.shape[1:]) > 0.5
        places = self._places(points)
        below = np.floor(places + NEAR)
        fractions = np.where(places - below < NEAR, 0, places - below)
        reached, walled = np.zeros((2, points.shape[1]), dtype=bool)
        for corner in itertools.product((0, 1), repeat=len(points)):
            upper = np.array(corner)[:, None]
            ends = [(below + (fractions > 0) * side).astype(int) for side in (upper, 1 - upper)]
            this, opposite = (self.inside[np.ravel_multi_index(tuple(end), grid.shape, mode="wrap")] for end in ends)
            along = np.where(fractions > 0, np.abs(upper - fractions), np.nan)
            reached |= this
            walled |= ~this & ~opposite & ~(np.fmax.reduce(along) - np.fmin.reduce(along) > NEAR)
        return reached & ~walled
