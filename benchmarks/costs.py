"""The library against itself: threads, growth with size, work units, the choice of solver, and starting up."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import problems
from measure import agree, alone, fastest, memory, seconds
from problems import square

import ipde_sparse as ipde

GROWING = {
    "1-D singular jumps": (lambda n: (problems.singular_jumps(), square(n, 1, 4), 0.01), 2**15, 10 * 2**15),
    "2-D": (lambda n: (problems.cross_terms(), square(n), 0.1), 324, 1024),
    "3-D": (lambda n: (problems.space(), square(n, 3), 0.1), 52, 112),
    "Controls, on 64² nodes": (lambda n: (problems.steering(n), square(64), 0.1), 100, 1000),
}
CASES = {
    "Cross terms, 512²": lambda: (problems.cross_terms(), square(512), 0.1),
    "Cross terms, 48²": lambda: (problems.cross_terms(), square(48), 0.1),
    "Singular jumps, 2,048": lambda: (problems.singular_jumps(), square(2048, 1, 4), 0.01),
    "Common jumps, 8 controls, 256²": lambda: (problems.common_jumps(), square(256), 0.1),
    "3-D, 32³": lambda: (problems.space(), square(32, 3), 0.1),
    "Rotating drift, 256²": lambda: (problems.whirl(), square(256), 10),
    "Crossing drift, 256²": lambda: (problems.wind(), square(256), 10),
    "Stationary, no discount, 256²": lambda: (problems.slowest_exit(), square(256), None),
    "Stationary, fractional, 2,048": lambda: (problems.fractional(1.5, 1), square(2048, 1), None),
}


def equation(problem, grid, dt):
    return ipde.assemble(problem, grid).stationary() if dt is None else problems.first_step(problem, grid, dt)[0]


def warm_up():
    """Compile and import all that the timed runs use."""
    for problem, grid in ((problems.cross_terms(), square(80)), (problems.singular_jumps(), square(4000, 1))):
        ipde.solve(problem, grid, 0.1, 1)


def _one_step_of_a_million():
    warm_up()
    solution, taken = fastest(lambda: ipde.solve(problems.cross_terms(), square(1024), 0.1, 1), budget=20)
    return solution.values, taken


def threads():
    (one, slow), (two, fast) = (
        alone(_one_step_of_a_million, IPDE_NUM_THREADS=count, OPENBLAS_NUM_THREADS=count) for count in "12"
    )
    agree(one, two, 1e-9)
    work = "Assembly and one step, 1024² nodes, two threads"
    yield work, "One thread", seconds(fast), seconds(slow), f"{slow / fast:.3g}×"


def _grown(name, size):
    warm_up()
    before = memory("VmRSS")
    run = lambda: ipde.solve(*GROWING[name][0](size), 1).error_bound
    first = fastest(run, most=1)[1]
    peak = memory() - before
    return min(first, fastest(run, budget=60, most=3)[1]), peak


def growth():
    for name, (_, small, large) in GROWING.items():
        (time_1, bytes_1), (time_2, bytes_2) = alone(_grown, name, small), alone(_grown, name, large)
        power = {"2-D": "²", "3-D": "³"}.get(name, "")
        yield (
            f"{name}: {small:,}{power} to {large:,}{power}",
            f"{seconds(time_1)} to {seconds(time_2)}",
            f"{time_2 / time_1:.1f}×",
            f"{bytes_1 / 1e6:,.0f} to {bytes_2 / 1e6:,.0f} MB",
            f"{bytes_2 / bytes_1:.1f}×",
        )


def solvers():
    """Work units, and "auto" beside the fixed choices."""
    warm_up()
    for name, case in CASES.items():
        bellman = equation(*case())
        vector, matrices = np.ones(bellman.rhs[0].size), bellman.matrices
        unit = fastest(lambda: [matrix @ vector for matrix in matrices], budget=0.5)[1]  # noqa: B023
        auto, taken = fastest(lambda: ipde.howard(bellman), budget=3)  # noqa: B023
        fixed = {}
        for solver in ("amg", "direct"):
            try:
                result, fixed[solver] = fastest(lambda: ipde.howard(bellman, linear_solver=solver), budget=3)  # noqa: B023
                agree(auto.values, result.values)
            except ipde.SizeError:
                continue
        yield (
            name,
            f"{auto.stats.policy_iterations} / {auto.stats.linear_iterations}",
            f"{taken / unit:.0f}",
            seconds(taken),
            *(seconds(fixed[solver]) if solver in fixed else "too large" for solver in ("amg", "direct")),
            f"{taken / min(fixed.values()):.2f}×",
        )


class Counting:
    """The multigrid solver, noting its longest solve."""

    def __init__(self):
        from ipde_sparse.engine.solvers import make_solver

        self.inner, self.longest = make_solver("amg"), 0

    def solve(self, matrix, rhs, rtol):
        before = self.inner.iterations
        answer = self.inner.solve(matrix, rhs, rtol)
        self.longest = max(self.longest, self.inner.iterations - before)
        return answer


def _longest_solves(kind, dim, sizes):
    longest = []
    for nodes in sizes:
        solver = Counting()
        if kind == "step":
            ipde.solve(problems.singular_jumps(), square(nodes, 1, 4), 0.01, 1, linear_solver=solver)
        elif kind == "common":
            ipde.solve(problems.common_jumps(), square(nodes), 0.1, 1, linear_solver=solver)
        else:
            ipde.solve_stationary(problems.fractional(kind, dim), square(nodes, dim), linear_solver=solver)
        longest.append(solver.longest)
    return " ".join(map(str, longest)), f"{memory() / 1e9:.2f} GB"


def iterations():
    powers = lambda first, last: [2**k for k in range(first, last + 1)]
    yield "Two controls, γ = 1.5, Δt = 0.01", "2¹⁰ to 2¹⁸", *alone(_longest_solves, "step", 1, powers(10, 18))
    for order in (0.5, 1.5):
        name = f"Stationary fractional, order {order}"
        yield name, "2¹⁰ to 2¹⁶", *alone(_longest_solves, order, 1, powers(10, 16))
        yield name, "64² to 512²", *alone(_longest_solves, order, 2, powers(6, 9))
    yield "8 controls with common jumps, Δt = 0.1", "1024²", *alone(_longest_solves, "common", 2, [1024])


def _command(*arguments, **environment):
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - start


def starting():
    yield "`import ipde_sparse`", seconds(min(_command("-c", "import ipde_sparse") for _ in range(3)))
    with tempfile.TemporaryDirectory() as cache:
        for name, note in (("uncertain-merton", "the solver"), ("heston-call", "cross terms")):
            first, later = (_command("-m", "ipde_sparse", "solve", name, NUMBA_CACHE_DIR=cache) for _ in range(2))
            yield f"`ipde-sparse solve {name}`, first run (compiles {note})", seconds(first)
            yield "The same, later runs", seconds(later)
