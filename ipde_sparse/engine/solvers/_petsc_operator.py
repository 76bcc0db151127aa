"""A policy's matrix as PETSc sees it: a shell for the true operator, and a sparse copy of the stand-in.

The shell multiplies with the engine's own rows, so a change of policy costs PETSc nothing. A product fetches
from other ranks only the entries that some control's rows read; with a convolution that is all of them.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._types import Floats
from ...errors import SizeError
from ...parallel import Alone, Blocks
from ..policy import PolicyMatrix
from ._transposed import Transposed


class Product:
    """The context of the shell matrix of `matrix`."""

    def __init__(self, petsc: Any, team: Alone, matrix: PolicyMatrix) -> None:
        self.matrix, self._transposed = matrix, Transposed(matrix)
        self.error: BaseException | None = None  # of a product, to be raised once PETSc has returned
        self._objects: list[Any] = []
        self._partition = partition = matrix._partition
        if isinstance(partition, Blocks):
            self._whole = np.zeros(partition.size)  # pages that are never written take no memory
            self._known = matrix._columns_read()  # the other ranks' rows among these are fetched
            self._known[matrix._columns], self._known[partition.indices] = True, False
            self._ghosts = np.flatnonzero(self._known)
            self._known[partition.indices] = True
            places = partition.renumbered(self._ghosts).astype(petsc.IntType)
            with team.communicating():
                owned = petsc.Vec().createMPI(matrix.shape, comm=petsc.COMM_WORLD)
                wanted = petsc.IS().createGeneral(places, comm=petsc.COMM_SELF)
                self._fetched = petsc.Vec().createSeq(places.size, comm=petsc.COMM_SELF)
                self._scatter = petsc.Scatter().create(owned, wanted, self._fetched, None)
                self._objects = [self._scatter, self._fetched]
                wanted.destroy()
                owned.destroy()

    def serves(self, matrix: PolicyMatrix) -> bool:
        """Whether it fetches all that `matrix` reads; a choice that is found by search can read new columns."""
        return matrix is self.matrix and (not self._objects or bool(self._known[matrix._columns].all()))

    def mult(self, shell: Any, vector: Any, out: Any) -> None:
        if self._objects:
            self._scatter.scatter(vector, self._fetched)
        out.array[:] = np.nan
        with self._keeping_errors():
            out.array[:] = self.matrix @ self._spread(vector.array_r)
        del shell, vector, out  # an error's traceback would keep them alive, in this rank alone

    def multTranspose(self, shell: Any, vector: Any, out: Any) -> None:
        out.array[:] = np.nan
        with self._keeping_errors():
            whole = self._transposed._combine_rows(vector.array_r)
            out.array[:] = self._partition.local(whole)
            if self._objects:
                self._fetched.array[:] = whole[self._ghosts]
        if self._objects:
            self._scatter.scatter(self._fetched, out, addv=True, mode=True)  # in reverse
        del shell, vector, out

    @contextlib.contextmanager
    def _keeping_errors(self) -> Iterator[None]:
        """Leaving with an error would strand the other ranks; NaN reaches them all with the next inner product."""
        try:
            yield
        except BaseException as error:
            self.error = self.error or error

    def _spread(self, owned: Floats) -> Floats:
        if not isinstance(self._partition, Blocks):
            return owned
        self._partition.put(owned, self._whole)
        self._whole[self._ghosts] = self._fetched.array_r
        return self._whole

    def destroy(self, shell: Any) -> None:
        while self._objects:
            self._objects.pop().destroy()


def stand_in(petsc: Any, team: Alone, matrix: PolicyMatrix) -> Any:
    """The stand-in as a PETSc matrix. Collective."""
    rows, partition = matrix.stand_in(), matrix._partition
    require_indices(petsc, rows.nnz, "entries in one process")
    if isinstance(partition, Blocks):
        rows.indices = partition.renumbered(rows.indices)
        rows.has_sorted_indices = False
        rows.sort_indices()
    arrays = rows.indptr.astype(petsc.IntType, copy=False), rows.indices.astype(petsc.IntType, copy=False), rows.data
    with team.communicating():
        return petsc.Mat().createAIJ((matrix.shape, matrix.shape), csr=arrays, comm=petsc.COMM_WORLD)


def require_indices(petsc: Any, count: int, what: str) -> None:
    if count > np.iinfo(petsc.IntType).max:
        raise SizeError(
            f"The matrix has {count:,} {what}, more than this PETSc's indices can count. "
            "Use a PETSc that was configured with --with-64-bit-indices."
        )
