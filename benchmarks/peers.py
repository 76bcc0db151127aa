"""One implicit step by other means, on the same matrices, from the same start, to the same residual."""

import numpy as np
import problems
import pyamg
from measure import agree, fastest, seconds
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

import ipde_sparse as ipde

TOL = 1e-9


def plain_howard(stacked, rhs, start, correction):
    """Textbook policy iteration for max_k (A_k u - b_k) = 0, with the matrices stacked row-wise."""
    values, size = start, start.size
    for _ in range(100):
        residuals = (stacked @ values - rhs).reshape(-1, size)
        rows = residuals.argmax(axis=0) * size + np.arange(size)
        residual = residuals.ravel()[rows]
        needed = TOL * np.abs(values).max() / np.abs(residual).max()
        if needed >= 1:
            return values
        values = values - correction(stacked[rows], residual, needed)
    raise SystemExit("The peer did not converge.")


def by_spsolve(matrix, residual, _):
    # Its default ordering; with MMD_AT_PLUS_A, which spsolve cannot pair with diagonal pivots, it takes minutes.
    return spsolve(matrix.tocsc(), residual)


def by_fresh_pyamg(loosest):
    def correction(matrix, residual, needed):
        diagonal = matrix.diagonal()
        hierarchy = pyamg.ruge_stuben_solver(
            sparse.csr_array(sparse.diags_array(1 / diagonal) @ matrix), max_coarse=200
        )
        return hierarchy.solve(residual / diagonal, tol=max(loosest, 0.3 * needed), accel="bicgstab")

    return correction


def by_dense_lu(matrix, residual, _):
    # The transpose is in Fortran order, so LAPACK works in place.
    return linalg.lu_solve(linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False), residual, trans=1)


def decision_process(matrices, rhs):
    """The same equation for QuantEcon, which maximises and has one discount: u = b/λ + (I - A/λ) u."""
    from quantecon.markov import DiscreteDP

    size, count = rhs[0].size, len(matrices)
    rate = max(matrix.diagonal().max() for matrix in matrices)
    beta = 1 - min(matrix.sum(axis=1).min() for matrix in matrices) / rate
    order = np.arange(count * size).reshape(count, size).T.ravel()
    moves = sparse.vstack([(sparse.eye_array(size) - matrix / rate) / beta for matrix in matrices], format="csr")
    states, actions = np.divmod(np.arange(count * size), count)
    return DiscreteDP(-np.concatenate(rhs)[order] / rate, sparse.csr_matrix(moves[order]), beta, states, actions)


def rows():
    """Work, peer, our time, its time, and their ratio."""
    work = "One step, 512² nodes, 4 controls with cross terms"
    bellman, start = problems.first_step(problems.cross_terms(), problems.square(512), 0.1)
    ours, time = fastest(lambda: ipde.howard(bellman, start=start, tol=TOL))
    stacked, rhs = sparse.vstack(bellman.matrices, format="csr"), np.concatenate(bellman.rhs)

    def against(name, *runs):
        found = [fastest(run) for run in runs]
        for values, _ in found:
            agree(ours.values, values)
        best = min(taken for _, taken in found)
        return work, name, seconds(time), seconds(best), f"{best / time:.3g}×"

    yield against("Howard with `spsolve`", lambda: plain_howard(stacked, rhs, start, by_spsolve))
    process = decision_process(bellman.matrices, bellman.rhs)
    process.bellman_operator(start)  # compiles
    yield against("QuantEcon `DiscreteDP`", lambda: -process.solve("policy_iteration", v_init=-start).v)
    tunings = [lambda r=r: plain_howard(stacked, rhs, start, by_fresh_pyamg(r)) for r in (1e-2, 1e-3, 1e-5)]
    yield against("Howard with a fresh PyAMG solver", *tunings)

    work = "One step, 8,192 nodes, 2 controls with singular jumps"
    bellman, start = problems.first_step(problems.singular_jumps(), problems.square(8192, 1, 4), 0.01)
    ours, time = fastest(lambda: ipde.howard(bellman, start=start, tol=TOL))
    stacked, rhs = np.vstack([matrix.toarray() for matrix in bellman.matrices]), np.concatenate(bellman.rhs)
    yield against("Howard with dense LU", lambda: plain_howard(stacked, rhs, start, by_dense_lu))
