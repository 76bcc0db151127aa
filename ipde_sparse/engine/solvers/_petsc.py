"""Linear solves by PETSc: flexible GMRES on the true operator, preconditioned by BoomerAMG on the stand-in.

The hierarchy is kept across policies and steps, and serves transposed equations too. Every decision rests on numbers
that all ranks share, and every answer is judged by its true residual.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._types import Floats
from ...errors import ConvergenceError, ProblemError
from ...parallel import world
from ..policy import PolicyMatrix
from ._petsc_library import SOLVER_OPTIONS, defaults, load
from ._petsc_operator import Product, require_indices, stand_in
from ._transposed import Transposed, original
from ._wear import Wear

# Sparser coarse levels than hypre's own defaults give, which are meant for two dimensions.
_BOOMERAMG = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}
_PRECONDITIONERS: tuple[dict[str, Any], ...] = (
    {"pc_type": "hypre", "ksp_max_it": 200},
    {"pc_type": "asm", "ksp_max_it": 5000},  # with ILU, which exists for every M-matrix
)
_UNPRECONDITIONED = {"fgmres", "gmres", "lgmres", "dgmres", "gcr", "bcgs", "fbcgs", "cg", "cgs", "richardson"}
_SETUP = 12.0  # the cost of a hierarchy, in iterations
_DEEPEST = 1e-9  # reduction asked of one Krylov solve; its recurrence drifts from the true residual beyond
_ROUND_OFF = 1e-14  # of a product, relative to the vector


class Petsc:
    """A `LinearSolver` for the rows that this rank owns."""

    def __init__(self) -> None:
        self.iterations = self.setups = 0
        self._petsc = load()
        self.team = world(self._petsc)
        self._product: Product | None = None
        self._ksp: Any = None
        self._shell: Any = None
        self._objects: list[Any] = []
        self._stated = [name for name in self._petsc.Options().getAll() if name.startswith(SOLVER_OPTIONS)]
        self._choice = 0  # among the preconditioners
        self._wear = Wear(-1, 0.0)  # its version is that of this rank's rows

    def solve(self, matrix: PolicyMatrix | Transposed, rhs: Floats, rtol: float) -> Floats:
        """The whole solution, from the owned rows of `rhs`. Collective."""
        transposed, matrix = isinstance(matrix, Transposed), original(matrix)
        try:
            return matrix._partition.gather(self._solve(matrix, transposed, rhs, rtol))
        except self._petsc.Error as error:
            raise ProblemError(
                f"PETSc failed: {_last_words(error)} Check its options ({self._options}) and the memory left."
            ) from error

    def _solve(self, matrix: PolicyMatrix, transposed: bool, rhs: Floats, rtol: float) -> Floats:
        # A rank whose rows kept their policy keeps its version, so the ranks must compare notes.
        unit, stale, detached = self.team.max(
            np.abs(rhs).max(),
            self._wear.version != matrix.version,
            self._product is None or not self._product.serves(matrix),
        )
        if detached:
            self._attach(matrix)
        if unit == 0:
            return np.zeros(rhs.size)
        self._rhs.array[:] = self._residual.array[:] = rhs / unit  # keeps squares in range
        self._solution.array[:] = 0
        with self._collective():
            first = before = self._rhs.norm()
        goal = first * self._petsc.Options().getReal("ksp_rtol", rtol)
        while before > goal:
            if self._ksp is None or (stale and self._wear.spent):
                self._build(matrix)
                stale = False
            wanted = max(goal / before, _DEEPEST)
            most = min(self._wear.allowance(wanted), self._most) if stale else self._most
            count, left, length = self._correct(transposed, wanted, most)
            self._wear.note(not stale, count, before, left)
            if left <= 1.1 * goal or left < _ROUND_OFF * length < math.inf:
                break
            failed = self._ksp.getConvergedReason() < 0 or not left < 0.5 * before
            if stale and (failed or self._ksp.getType() == "preonly"):
                self._wear.give_up()
            elif failed:
                self._give_way(count, left / first, goal / first)
            if left < before:
                before = left
            else:
                self._solution.array[:], self._residual.array[:], before = 0, self._rhs.array_r, first
        return self._solution.array_r * unit

    def _correct(self, transposed: bool, rtol: float, most: int) -> tuple[int, float, float]:
        """One Krylov solve on the residual: its iterations, and the lengths of the true residual and the solution."""
        with self._collective():
            self._ksp.setTolerances(rtol=rtol, max_it=most)
            (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._residual, self._correction)
            self._solution.axpy(1.0, self._correction)
            (self._shell.multTranspose if transposed else self._shell.mult)(self._solution, self._residual)
            self._residual.aypx(-1.0, self._rhs)
            left, length = self._residual.norm(), self._solution.norm()
        count = self._ksp.getIterationNumber()
        self.iterations += count
        return count, left, length

    @contextlib.contextmanager
    def _collective(self) -> Iterator[None]:
        """Collective calls, after which an error in one of their products is raised."""
        with self.team.communicating():
            yield
        if self._product is not None and self._product.error is not None:
            raise self._product.error

    def _attach(self, matrix: PolicyMatrix) -> None:
        """Make the shell and the vectors for `matrix`. Coefficients that depend on time bring a new one each step."""
        petsc = self._petsc
        require_indices(petsc, matrix.shape[1], "rows")
        product = Product(petsc, self.team, matrix)
        with self.team.communicating():
            if self._product is not None and self._product.matrix._partition is matrix._partition:
                self._product.destroy(self._shell)
                self._shell.setPythonContext(product)
            else:
                self._release()
                self._shell = petsc.Mat().createPython((matrix.shape, matrix.shape), product, comm=petsc.COMM_WORLD)
                self._shell.setUp()
                vectors = [self._shell.createVecRight() for _ in range(4)]
                self._rhs, self._residual, self._correction, self._solution = vectors
                self._objects = [self._shell, *vectors]
                self.team.afterwards(self._release)
        self._product = product

    def _build(self, matrix: PolicyMatrix) -> None:
        petsc, options = self._petsc, self._petsc.Options()
        with self.team.communicating():
            self._drop_preconditioner()  # before the new one takes memory
        if self._choice == 0 and "pc_type" not in self._stated and not petsc.Sys.hasExternalPackage("hypre"):
            raise ProblemError(
                "This PETSc was built without hypre. Configure it with --download-hypre, or choose another "
                "preconditioner, as in PETSC_OPTIONS='-pc_type asm'."
            )
        sparse_part = stand_in(petsc, self.team, matrix)
        settings = {"ksp_type": "fgmres", **_PRECONDITIONERS[self._choice], **_BOOMERAMG}
        if "ksp_pc_side" not in self._stated and options.getString("ksp_type", "fgmres") in _UNPRECONDITIONED:
            settings["ksp_norm_type"] = "unpreconditioned"  # for GMRES, that puts the preconditioner on the right
        with self.team.communicating(), defaults(petsc, settings):
            self._ksp = petsc.KSP().create(petsc.COMM_WORLD)
            self._ksp.setOperators(self._shell, sparse_part)
            sparse_part.destroy()  # the KSP holds it
            self._ksp.setFromOptions()
            self._ksp.setInitialGuessNonzero(False)  # it solves for corrections
            self._ksp.setUp()
        self._most = self._ksp.getTolerances()[3]
        self._wear = Wear(matrix.version, _SETUP)
        self.setups += 1

    def _give_way(self, count: int, reached: float, needed: float) -> None:
        """Pass to the next preconditioner, unless the user chose this solver."""
        if self._stated or self._choice + 1 == len(_PRECONDITIONERS):
            code, reasons = self._ksp.getConvergedReason(), vars(self._petsc.KSP.ConvergedReason)
            reason = next((name for name, value in reasons.items() if name.isupper() and value == code), code)
            raise ConvergenceError(
                f"PETSc's {self._ksp.getType()} with the preconditioner {self._ksp.getPC().getType()} ended with "
                f"{reason} after {count} iterations, at a true relative residual of {reached:.1e} where {needed:.1e} "
                f"is needed. Change its options ({self._options}), or take shorter time steps."
            )
        self._choice += 1
        with self.team.communicating():
            self._drop_preconditioner()

    @property
    def _options(self) -> str:
        return "now " + " ".join(f"-{name}" for name in self._stated) if self._stated else "none are set"

    def _drop_preconditioner(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None

    def _release(self) -> None:
        self._drop_preconditioner()
        while self._objects:
            self._objects.pop().destroy()
        self._product = None


def _last_words(error: Exception) -> str:
    """PETSc's own message, without its call stack."""
    lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
    return "; ".join(line.strip(" .") for line in lines if "() at " not in line and line.strip()) + "."
