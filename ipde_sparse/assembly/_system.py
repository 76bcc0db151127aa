"""A problem's validated matrices at one time, for users who want them."""

import math
import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..engine import Bellman, as_vector
from ..engine.operators import Generator, Links, Operator
from ..errors import ProblemError
from ..model import Grid, Problem, Regimes
from ..parallel import Team
from ._choices import Step
from ._control import Operators
from ._scheme import Scheme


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
        self._operators = [[part.at(t)[0] for part in control.parts] for control in scheme.controls]
        self._frame = scheme.frame(t)

    @cached_property
    def local(self) -> list[sparse.csr_array]:
        return [self._local_matrix(each) for each in self._operators]

    @cached_property
    def jumps(self) -> list[Operator]:
        stack, found = self._scheme.stack, []
        for each in self._operators:
            links = stack.links([one.jumps.scattered for one in each])
            leaving = np.zeros(stack.partition.size) + stack.field([one.jumps.leaving for one in each])
            generator = Generator(links, leaving, stack.terms([one.jumps.terms for one in each]), stack.partition)
            matrix = generator.matrix(0.0, -1.0)
            found.append(matrix if isinstance(matrix, Operator) else Operator(matrix))
        return found

    def _local_matrix(self, each: list[Operators]) -> sparse.csr_array:
        stack, blocks, leaving = self._scheme.stack, [], []
        for regime, one in zip(self._scheme.regimes, each, strict=True):
            inside, exits, links = regime.setting.stencil(self._t).inside, stack.nodes.full(one.exits), one.local
            if exits.any() and inside is not None and not inside.all():
                # An arm that the domain cuts short is linked to the nearest node that holds the boundary value.
                from scipy.ndimage import distance_transform_edt

                shape = self._scheme.grid.shape
                nearest = distance_transform_edt(inside.reshape(shape), return_distances=False, return_indices=True)
                columns = np.ravel_multi_index(tuple(nearest), shape).reshape(-1, 1)
                links, exits = links.plus(Links.table(columns, exits, exits.size), exits.size), 0 * exits
            blocks.append(links)
            leaving.append(exits)
        links = stack.links(blocks).plus(self._frame.rates or Links.none(0), stack.partition.size)
        return Generator(links, np.concatenate(leaving), (), stack.partition).matrix(0.0, -1.0)

    def step(self, previous: ArrayLike, dt: float) -> Bellman:
        """The implicit step ``(I - dt·(L + J - c)) u = previous + dt·f``, with the boundary value moved right.

        `previous` is flat or of the grid's shape.
        """
        check_positive(dt, "dt")
        shape = self._scheme.shape
        if np.ndim(previous) > 1 and np.shape(previous) != shape:
            raise ProblemError(f"previous has shape {np.shape(previous)}; give it flat or with shape {shape}.")
        values = as_vector(previous, math.prod(shape), "previous", finite=True)
        return Bellman._of(self._scheme.equation(Step(self._t, 1.0, float(dt), values)), self._layout, values)

    def stationary(self) -> Bellman:
        """The equation ``-(L + J - c) u = f``, with the boundary value moved right."""
        self._scheme.refuse_events()
        step = Step(self._t, 0.0, 1.0, np.zeros(self._scheme.partition.size))
        return Bellman._of(self._scheme.equation(step), self._layout)

    def __repr__(self) -> str:
        count = len(self._operators)
        return f"System({count} control{'s' * (count > 1)} on {self._scheme.grid!r})"


def assemble(
    problem: Problem | Regimes, grid: Grid, *, t: float = 0, order: int = 2, chosen: Mapping[str, Any] | None = None
) -> System:
    """Build and validate the monotone operators of every control.

    Parameters
    ----------
    problem : Problem or Regimes
    grid : Grid
    t : float
        The time at which coefficients are taken.
    order : {2, 1}
        Second order wherever that stays monotone, or the paper's first-order discretisation.
    chosen : dict, optional
        A coefficient for each variable of a `choose`, such as ``solution.chosen``. NaN, or a value outside the
        bounds, forbids the control or the impulse at that node.

    Examples
    --------
    >>> from ipde_sparse import Control
    >>> system = assemble(Problem(Control(diffusion=1, drift=1), boundary=0), Grid([0, 1, 2]))
    >>> system.local[0].toarray()[1]
    array([ 0.5, -2. ,  1.5])
    """
    if not isinstance(t, numbers.Real) or not math.isfinite(t):
        raise ProblemError(f"t is {t!r}; give a finite number.")
    if chosen is not None and not isinstance(chosen, Mapping):
        raise ProblemError(f"chosen is {type(chosen).__name__}; give a dict by variable, such as solution.chosen.")
    scheme = Scheme(problem, grid, order, Team())
    scheme.fix(float(t), chosen or {})
    return System(scheme, float(t))


def check_positive(value: object, name: str) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ProblemError(f"{name} is {value!r}; give a positive, finite number.")
