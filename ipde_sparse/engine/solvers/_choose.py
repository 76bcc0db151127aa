"""From the name of a linear solver to the methods that it tries, in order."""

import functools
import math
from collections.abc import Iterator

from ...errors import ProblemError
from ...parallel import Team
from ..policy import PolicyMatrix
from ._cholmod import Cholmod
from ._elimination import Elimination
from ._interface import LinearSolver, Supervised
from ._krylov import Attempt, Krylov, Method
from ._lines import Lines
from ._lu import separator, stand_in_lu, whole_lu
from ._multigrid import Multigrid, Smoother, UpwindMultigrid
from ._tridiagonal import Tridiagonal


def make_solver(choice: str | LinearSolver, repeats: int = 1) -> LinearSolver:
    """A fresh solver. `repeats` is how many equations with the same matrices it can expect."""
    if not isinstance(choice, str):
        if callable(getattr(choice, "solve", None)) and not isinstance(choice, type):
            return Supervised(choice)
    elif choice == "auto":
        return Krylov(lambda matrix: _auto(matrix, repeats))
    elif choice == "amg":
        return Krylov(_amg)
    elif choice == "direct":
        return Krylov(_direct)
    elif choice == "suitesparse":
        cholmod = Cholmod(required=True)
        return Krylov(lambda _: iter([Attempt(cholmod)]))
    elif choice == "petsc":
        from ._petsc import Petsc

        return Petsc()
    raise ProblemError(
        f"linear_solver is {choice!r}; give 'auto', 'amg', 'direct', 'suitesparse', 'petsc', "
        "or an object with a method solve(matrix, rhs, rtol)."
    )


def team_of(solver: LinearSolver) -> Team:
    """The processes among which `solver` shares its work."""
    return getattr(solver, "team", None) or Team()


def _elimination(matrix: PolicyMatrix, wide: bool) -> Method:
    """A `wide` one goes up to where SuperLU, with its better ordering and greater overhead, is quicker."""
    widest = 32 if not wide else 72 if matrix.shape[0] <= 10_000 else 40
    return functools.partial(Elimination, widest=widest, store=[])


def _amg(matrix: PolicyMatrix) -> Iterator[Attempt]:
    yield Attempt(Lines, 0.2)
    yield Attempt(Multigrid, 0.1)
    yield Attempt(Lines, 0.1)
    yield Attempt(UpwindMultigrid, 0.02)
    yield Attempt(Multigrid)
    yield Attempt(Smoother)


def _direct(matrix: PolicyMatrix) -> Iterator[Attempt]:
    if not matrix._convolves:
        yield Attempt(Tridiagonal)
        if matrix._is_own_stand_in:
            yield Attempt(_elimination(matrix, wide=True))
    yield Attempt(whole_lu)


def _auto(matrix: PolicyMatrix, repeats: int) -> Iterator[Attempt]:
    """The thresholds are about where the methods' measured times cross."""
    size = matrix.shape[0]
    cut = functools.cache(lambda: separator(matrix.stand_in()))
    yield Attempt(Tridiagonal)
    yield Attempt(_elimination(matrix, wide=False), 0.15)
    if size > 1000 and matrix._bandwidth > size / 8 and matrix._is_own_stand_in and cut() > size / 8:
        yield Attempt(Smoother, 0.05)  # a graph with no small cut mixes fast, and its coarse levels and factors fill in
    # A factorisation repays its cost only if the matrix stays, and has the small cuts of a plane grid.
    stays = not matrix._has_choices and size <= min(2500 * repeats**1.5, 300_000)
    if size > 300 and matrix._sums.min() > (0.5 if stays and repeats >= 30 else 0.05):
        yield Attempt(Smoother, 0.15)
    if size > 300 and not (stays and repeats >= 100):
        yield Attempt(Lines, 0.2)
    if not matrix._has_choices and repeats > 1:
        yield Attempt(_elimination(matrix, wide=True), 0.15, builds=2)
    if size <= 300 or (stays and cut() ** 2 <= 10 * size):
        cholesky = size > 2000 and matrix._is_own_stand_in
        yield Attempt(Cholmod(required=False) if cholesky else stand_in_lu, 0.05, builds=2 if size > 300 else math.inf)
    yield Attempt(Multigrid, 0.1)
    yield Attempt(Lines, 0.1)  # the first policy may have had no drift
    if cut() ** 2 <= 20 * size:
        yield Attempt(stand_in_lu, 0.05)
    yield Attempt(UpwindMultigrid, 0.05)
    yield Attempt(Multigrid, 0.02)
    yield Attempt(whole_lu)
