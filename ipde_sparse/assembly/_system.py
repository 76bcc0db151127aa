"""A problem's validated matrices at one time, for users who want them."""

import math
import numbers
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..engine import Bellman, as_vector
from ..engine.operators import Operator
from ..errors import ProblemError
from ..model import Grid, Problem, Regimes
from ..parallel import Team
from ._parts import Matrices
from ._scheme import Scheme, Side


class System:
    """The operators of a problem on a grid; made by `assemble`.

    Both operators have off-diagonals ≥ 0 and row sums ≤ 0, the deficit being the rate of leaving the box. Rows
    whose value the boundary fixes are zero. Only their sum is consistent with L + J: the compensator and the
    smallest jumps are a drift and a diffusion in `local`.

    Attributes
    ----------
    local : list of csr_array
        L_h for each control.
    jumps : list of Operator
        J_h for each control, with ``@`` and ``tocsr()``.
    """

    def __init__(self, scheme: Scheme, t: float) -> None:
        self._scheme, self._t, self._layout = scheme, t, scheme.layout
        self._stepping = Side(scheme)
        self._matrices = [matrices(t) for matrices in scheme.matrices]
        self._stepping.forcing(t)
        scheme.held(t)

    @cached_property
    def local(self) -> list[sparse.csr_array]:
        return [matrices.local.matrix.copy() for matrices in self._matrices]

    @cached_property
    def jumps(self) -> list[Operator]:
        return [self._jump_operator(matrices) for matrices in self._matrices]

    def _jump_operator(self, matrices: Matrices) -> Operator:
        total = np.zeros(self._scheme.partition.size) + matrices.leaving
        for rate, factor in matrices.terms:
            total += rate * factor.inside
        if matrices.scattered is None:
            return Operator(sparse.diags_array(-total, format="csr"), matrices.terms)
        total += matrices.scattered.sum(axis=1)
        return Operator(matrices.scattered - sparse.diags_array(total, format="csr"), matrices.terms)

    def step(self, previous: ArrayLike, dt: float) -> Bellman:
        """The implicit step ``(I - dt·(L + J - c)) u = previous + dt·f``, with the boundary value moved right.

        `previous` is flat or of the grid's shape.
        """
        check_positive(dt, "dt")
        shape = self._scheme.shape
        if np.ndim(previous) > 1 and np.shape(previous) != shape:
            raise ProblemError(f"previous has shape {np.shape(previous)}; give it flat or with shape {shape}.")
        values = as_vector(previous, math.prod(shape), "previous", finite=True)
        return Bellman._of(self._stepping.equation(self._t, float(dt), values), self._layout, values)

    def stationary(self) -> Bellman:
        """The equation ``-(L + J - c) u = f``, with the boundary value moved right."""
        known = np.zeros(self._scheme.partition.size)
        return Bellman._of(Side(self._scheme, stationary=True).equation(self._t, 1.0, known), self._layout)

    def __repr__(self) -> str:
        count = len(self._matrices)
        return f"System({count} control{'s' * (count > 1)} on {self._scheme.grid!r})"


def assemble(problem: Problem | Regimes, grid: Grid, *, t: float = 0, order: int = 2) -> System:
    """Build and validate the monotone operators of every control.

    Parameters
    ----------
    problem : Problem or Regimes
    grid : Grid
    t : float
        The time at which coefficients are taken.
    order : {2, 1}
        Second order wherever that stays monotone, or the paper's first-order discretisation.

    Examples
    --------
    >>> from ipde_sparse import Control
    >>> system = assemble(Problem(Control(diffusion=1, drift=1), boundary=0), Grid([0, 1, 2]))
    >>> system.local[0].toarray()[1]
    array([ 0.5, -2. ,  1.5])
    """
    if not isinstance(t, numbers.Real) or not math.isfinite(t):
        raise ProblemError(f"t is {t!r}; give a finite number.")
    return System(Scheme(problem, grid, order, Team()), float(t))


def check_positive(value: object, name: str) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ProblemError(f"{name} is {value!r}; give a positive, finite number.")
