"""From the name of a linear solver to the methods that it tries, in order."""

from collections.abc import Iterator

from ...errors import ProblemError
from .._partition import Team
from .._policy_matrix import PolicyMatrix
from . import _cholmod
from ._banded import Banded, Tridiagonal
from ._interface import LinearSolver, Supervised
from ._krylov import Krylov, Method
from ._lu import Lu, StandInLu, separator
from ._multigrid import Multigrid, Smoother, UpwindMultigrid

Methods = Iterator[tuple[Method, float]]

_LAST = 0.005  # digits per iteration below which even the last method is given up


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
        return Krylov(lambda matrix: _direct(matrix, Lu))
    elif choice == "suitesparse":
        cholmod = _cholmod.Cholmod()
        return Krylov(lambda _: iter([(cholmod, _LAST)]))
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


def _amg(matrix: PolicyMatrix) -> Methods:
    yield Multigrid, 0.1
    yield UpwindMultigrid, 0.02
    yield Smoother, _LAST


def _direct(matrix: PolicyMatrix, general: Method) -> Methods:
    if not matrix._family.convolves:
        yield Tridiagonal, _LAST
        if matrix._is_own_stand_in:
            yield Banded, _LAST
    yield general, _LAST


def _auto(matrix: PolicyMatrix, repeats: int) -> Methods:
    yield Tridiagonal, _LAST
    yield Banded, 0.15
    if matrix._sums.min() > 0.1:
        yield Smoother, 0.3
    size = matrix.shape[0]
    cut = separator(matrix.stand_in())
    if cut > size / 8 and size > 1000 and matrix._is_own_stand_in:
        yield Smoother, 0.05
    planar = cut**2 <= 20 * size
    if size <= 500 or (planar and size <= 3000 * repeats**0.5):
        yield StandInLu, 0.05
    yield Multigrid, 0.15
    if planar:
        yield StandInLu, 0.05
    yield UpwindMultigrid, 0.05
    yield Multigrid, 0.02
    yield Lu, _LAST
