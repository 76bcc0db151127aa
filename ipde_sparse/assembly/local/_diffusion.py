"""A control's own diffusion and drift, sampled and checked."""

import numpy as np

from ..._types import Flags
from ...errors import ProblemError
from ...model import Coefficient, Control, Field, matrix, vector
from ..geometry import Nodes
from ._stencil import Moments

_SLACK = 1e-10  # relative round-off allowed in symmetry and in the least eigenvalue


class OwnMoments:
    def __init__(self, control: Control, nodes: Nodes, owner: str) -> None:
        self._nodes, self._owner = nodes, owner
        self._squared = control.volatility is not None
        if self._squared:
            self._stated = matrix(control.volatility, nodes.grid, "volatility", owner, square=False)
        else:
            stated = 0 if control.diffusion is None else control.diffusion
            self._stated = matrix(stated, nodes.grid, "diffusion", owner, square=True)
        self._drift = vector(control.drift, nodes.grid, "drift", owner)
        rows = [[self._stated]] if isinstance(self._stated, Coefficient) else self._stated
        self.coefficients = [entry for row in [*rows, self._drift] for entry in row]
        self.timed = any(entry.timed for entry in self.coefficients)

    def at(self, t: float, free: Flags) -> Moments:
        nodes, stated, dim = self._nodes, self._stated, self._nodes.dim
        pairs = [(i, j) for i in range(dim) for j in range(i, dim)]
        diffusion: dict[tuple[int, int], Field]
        if isinstance(stated, Coefficient):
            value = nodes.sample(stated, t, free, sign=not self._squared)
            diffusion = {(i, i): value * value / 2 if self._squared else value for i in range(dim)}
        elif self._squared:
            rows = [[nodes.sample(entry, t, free) for entry in row] for row in stated]
            diffusion = {(i, j): sum(a * b for a, b in zip(rows[i], rows[j], strict=True)) / 2 for i, j in pairs}
        else:
            rows = [
                [nodes.sample(entry, t, free, sign=i == j) for j, entry in enumerate(row)]
                for i, row in enumerate(stated)
            ]
            self._check_semidefinite(rows, free)
            diffusion = {(i, j): rows[i][j] for i, j in pairs}
        return Moments(diffusion, [nodes.sample(entry, t, free) for entry in self._drift], [0.0] * dim)

    def _check_semidefinite(self, rows: list[list[Field]], free: Flags) -> None:
        dim = len(rows)
        entries = np.broadcast_arrays(*(np.atleast_1d(entry) for row in rows for entry in row))
        whole = np.stack(entries, axis=-1).reshape(-1, dim, dim)
        roots = np.sqrt(np.diagonal(whole, axis1=1, axis2=2))
        scale = roots[:, :, None] * roots[:, None, :]
        lopsided = np.any(np.abs(whole - whole.mT) > _SLACK * scale, axis=(1, 2))
        indefinite = np.any(np.abs(whole) > (1 + _SLACK) * scale, axis=(1, 2))
        if dim > 2:
            indefinite |= np.linalg.eigvalsh(whole / np.where(scale > 0, scale, 1))[:, 0] < -_SLACK
        for fault, wrong, remedy in (
            ("symmetric", lopsided, "a[i][j] must equal a[j][i]"),
            ("positive semidefinite", indefinite, "keep correlations within [-1, 1], or give the volatility instead"),
        ):
            if (found := wrong & free).any():
                row = int(found.argmax())
                raise ProblemError(
                    f"The diffusion of {self._owner} is not {fault} at {self._nodes.describe(row)}, where it is "
                    f"{whole[row % len(whole)].tolist()}; {remedy}."
                )
