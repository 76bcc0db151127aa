"""A control's own diffusion and drift, sampled and checked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Flags, Ints
from ...errors import ProblemError
from ...model import Coefficient, Control, Field, matrix, vector
from ..geometry import Nodes, Sampled, Sites

_SLACK = 1e-10  # relative round-off allowed in symmetry and in the least eigenvalue


class Moments(NamedTuple):
    """The coefficients of a local operator; `diffusion` is keyed by (i, j) with i ≤ j, and zero if absent."""

    diffusion: dict[tuple[int, int], Field]
    drift: list[Field]
    balance: list[Field]  # drift that offsets a singular kernel's atoms; never upwinded, as it grows with 1/h

    @property
    def crossed(self) -> Flags:
        """Where the diffusion has cross terms."""
        return np.asarray(sum(value != 0 for (i, j), value in self.diffusion.items() if i != j)) > 0

    def plus(self, other: "Moments", factor: Field) -> "Moments":
        diffusion = dict(self.diffusion)
        for key, value in other.diffusion.items():
            diffusion[key] = diffusion.get(key, 0.0) + factor * value
        drift, balance = (
            [a + factor * b for a, b in zip(*pair, strict=True)] for pair in zip(self[1:], other[1:], strict=True)
        )
        return Moments(diffusion, drift, balance)

    def taken(self, rows: Ints) -> "Moments":
        take = lambda field: field if isinstance(field, float) else field[rows]
        diffusion = {key: take(value) for key, value in self.diffusion.items()}
        return Moments(diffusion, [*map(take, self.drift)], [*map(take, self.balance)])


class OwnMoments:
    """`coefficients` are the entries of the diffusion or the volatility, row by row, and then those of the drift."""

    def __init__(self, control: Control, nodes: Nodes, owner: str) -> None:
        self._nodes, self._owner, variables = nodes, owner, control.choose or ()
        self._squared = squared = control.volatility is not None
        given = control.volatility if squared else 0 if control.diffusion is None else control.diffusion
        stated = matrix(given, nodes.grid, "volatility" if squared else "diffusion", owner, not squared, variables)
        rows = [[stated]] if isinstance(stated, Coefficient) else stated
        self._width = 0 if isinstance(stated, Coefficient) else len(rows[0])
        self.coefficients = [
            Sampled(entry, nodes, sign=i == j and not squared)
            for i, row in enumerate(rows)
            for j, entry in enumerate(row)
        ] + [Sampled(entry, nodes) for entry in vector(control.drift, nodes.grid, "drift", owner, variables)]

    def of(self, samples: Sequence[Field], sites: Sites) -> Moments:
        """The moments, from samples of the `coefficients`."""
        dim, width = self._nodes.dim, self._width
        diffusion: dict[tuple[int, int], Field]
        if not width:
            value = samples[0] * samples[0] / 2 if self._squared else samples[0]
            diffusion = {(i, i): value for i in range(dim)}
        else:
            rows = [samples[i * width : (i + 1) * width] for i in range(dim)]
            pairs = [(i, j) for i in range(dim) for j in range(i, dim)]
            if self._squared:
                diffusion = {(i, j): sum(a * b for a, b in zip(rows[i], rows[j], strict=True)) / 2 for i, j in pairs}
            else:
                self._check_semidefinite(rows, sites)
                diffusion = {(i, j): rows[i][j] for i, j in pairs}
        return Moments(diffusion, list(samples[-dim:]), [0.0] * dim)

    def _check_semidefinite(self, rows: list[Sequence[Field]], sites: Sites) -> None:
        dim = len(rows)
        roots = [np.sqrt(rows[i][i]) for i in range(dim)]
        lopsided = indefinite = np.zeros(1, dtype=bool)
        for i in range(dim):
            for j in range(i):
                lopsided = lopsided | (np.abs(rows[i][j] - rows[j][i]) > _SLACK * roots[i] * roots[j])
                indefinite = indefinite | (np.abs(rows[i][j]) > (1 + _SLACK) * roots[i] * roots[j])
        if dim > 2:
            scaled = [rows[i][j] / np.maximum(roots[i] * roots[j], 1e-150) for i in range(dim) for j in range(dim)]
            whole = np.stack(np.broadcast_arrays(*scaled), axis=-1).reshape(-1, dim, dim)
            indefinite = indefinite | (np.linalg.eigvalsh(whole)[:, 0] < -_SLACK)
        for fault, wrong, remedy in (
            ("symmetric", lopsided, "a[i][j] must equal a[j][i]"),
            ("positive semidefinite", indefinite, "keep correlations within [-1, 1], or give the volatility instead"),
        ):
            if (found := wrong if sites.needed is None else wrong & sites.needed).any():
                site = int(found.argmax())
                there = [[entry if isinstance(entry, float) else float(entry[site]) for entry in row] for row in rows]
                raise ProblemError(
                    f"The diffusion of {self._owner} is not {fault} at {sites.describe(site, self._nodes)}, where it "
                    f"is {there}; {remedy}."
                )
