"""Oblique arms at the edge of a domain. No link may pass through the outside, so nothing diffuses through a wall."""

import numpy as np

from ..._types import Flags, Floats, Ints
from ..geometry import Domain, Nodes
from ._directions import Directions


def reach(domain: Domain | None, nodes: Nodes, rows: Ints, found: Directions, needed: Flags) -> Floats:
    """The share of each arm from the owned `rows` that lies within the domain; empty without one."""
    _, gaps, pairs, _, _, arms = found
    if domain is None:
        return np.ones((0, *arms.shape[1:3]))
    shares = np.ones(arms.shape[:3])
    site, pair, side = np.nonzero(shares * (np.arange(arms.shape[1]) < (pairs * needed)[:, None])[..., None])
    cells = 2 * np.abs(arms[site, pair, side] / gaps[site, 2]).max(axis=1)  # with room for a graded axis
    near = domain.near(nodes.rows[rows[site]], cells)
    which, starts = (site[near], pair[near], side[near]), nodes.positions(rows[site[near]])
    shares[which] = domain.shares(starts, mirrored(nodes, starts, arms[which].T), oblique=True)
    return shares


def mirrored(nodes: Nodes, starts: Floats, arms: Floats) -> Floats:
    """Arms, shaped (axis, arm), as they are read: from a face of the box, inwards."""
    return np.array([
        arm if wraps else np.where(x == line[0], np.abs(arm), np.where(x == line[-1], -np.abs(arm), arm))
        for x, arm, line, wraps in zip(starts, arms, nodes.grid.axes, nodes.grid.periodic, strict=True)
    ])  # fmt: skip


def blocked(domain: Domain, nodes: Nodes, rows: Ints, columns: Ints) -> tuple[Ints, Floats]:
    """Which links from the owned `rows` to the nodes `columns` meet the outside on their way, and where.

    An arm can end before a wall, and yet be interpolated from a corner of its cell that lies beyond.
    """
    grid = nodes.grid
    here, there = (np.array(np.unravel_index(each, grid.shape)) for each in (nodes.rows[rows], columns))
    which = np.flatnonzero(domain.inside[columns] & domain.near(nodes.rows[rows], np.abs(there - here).max(axis=0)))
    starts = nodes.positions(rows[which])
    ways = np.array([line[index] for line, index in zip(grid.axes, there[:, which], strict=True)]) - starts
    for axis in np.flatnonzero(grid.periodic).tolist():
        ways[axis] -= grid._length(axis) * np.rint(ways[axis] / grid._length(axis))
    shares = domain.shares(starts, ways, oblique=True)
    return which[shares < 1], (starts + shares * ways)[:, shares < 1]
