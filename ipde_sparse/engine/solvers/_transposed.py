"""The transpose of a policy's matrix, for the forward equation. Solvers use the matrix's own preconditioner on it."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Floats
from ..policy import PolicyMatrix


class Transposed:
    """What a linear solver is given to solve ``matrixᵀ x = rhs``. It follows `matrix` as that changes."""

    dtype = np.dtype(float)

    def __init__(self, matrix: PolicyMatrix) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        self._columns: tuple[int, sparse.csc_array] | None = None

    @property
    def version(self) -> int:
        """Never that of a matrix which is not transposed, so that a user's solver does not mistake their factors."""
        return -2 - self.matrix.version

    def __matmul__(self, vector: Any) -> Floats:
        """The owned entries of the product with a whole vector. Collective."""
        vector, partition = np.asarray(vector, dtype=float), self.matrix._partition
        if vector.shape != self.shape[1:]:
            raise ValueError(f"A matrix of shape {self.shape} cannot multiply an array of shape {vector.shape}.")
        return partition.sum(self._combine_rows(partition.local(vector)))

    def matvec(self, vector: Any) -> Floats:
        """The product under the name by which SciPy's iterative solvers know an operator."""
        return self @ np.ravel(vector)

    def _combine_rows(self, owned: Floats) -> Floats:
        """The sum of the owned rows, each times its entry of `owned`."""
        matrix = self.matrix
        if self._columns is None or self._columns[0] != matrix.version:
            self._columns = matrix.version, matrix._sparse.T
        out = self._columns[1] @ owned
        for factor, weights in matrix._terms.items():
            whole = np.zeros(out.size)
            whole[matrix._partition.indices] = weights * owned
            out -= factor.apply_transposed(whole)
        return out

    def tocsr(self) -> sparse.csr_array:
        """A copy of the whole transpose; `SizeError` if its convolutions make that too large."""
        return self.matrix.tocsr().T.tocsr()

    def stand_in(self) -> sparse.csr_array:
        """The transpose of the matrix's stand-in."""
        return self.matrix.stand_in().T.tocsr()


def original(system: PolicyMatrix | Transposed) -> PolicyMatrix:
    return system.matrix if isinstance(system, Transposed) else system
