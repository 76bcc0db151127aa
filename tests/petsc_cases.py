"""Problems for the PETSc tests, each a function of `linear_solver`; as a script, it runs them on every rank.

Usage: ``mpiexec -n 2 python petsc_cases.py FOLDER``. Each rank leaves its results in FOLDER/RANK.pickle.
"""

import contextlib
import dataclasses
import pickle
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import sparse

import ipde_sparse as ipde
from ipde_sparse import Control, Grid, Jumps, Problem, Regimes, levy


def box(*counts, **options):
    return Grid(*(np.linspace(-1, 1, count) for count in counts), **options)


def put(x, *others):
    return np.maximum(1 - np.exp(x + 0.3 * sum(others)), 0)


def bellman_3d(**options):
    controls = [
        Control(diffusion=0.2, drift=[1, 0, -0.5], source=lambda x, y, z: 1 + x * y),
        Control(diffusion=[[0.5, 0.1, 0], [0.1, 0.3, 0], [0, 0, 0.1]], source=lambda x, y, z: 1.5 + np.sin(3 * z)),
    ]
    return ipde.solve_stationary(Problem(controls, boundary=0), box(15, 12, 11), **options)


def american(jumps):
    controls = [Control(volatility=s, drift=[0.05, 0], discount=0.05, jumps=jumps) for s in (0.2, 0.4)]
    return Problem(controls, initial=put, boundary=put, lower_obstacle=put, sense="max")


def jumps_and_obstacle_2d(**options):
    jumps = [Jumps(levy.CGMY(0.3, 5, 5, 1.2), axis=0), Jumps(levy.Merton(0.5, -0.2, 0.3), axis=1)]
    return ipde.solve(american(jumps), box(33, 24), 0.5, 6, save_at=[0.25], **options)


def walk():
    generator = np.random.default_rng(0)
    moves = [sparse.random_array((301, 301), density=0.02, rng=generator) for _ in range(3)]
    matrices = [sparse.diags_array(move.sum(axis=1) + 0.05) - move for move in moves]
    return ipde.Bellman(matrices, generator.normal(size=(3, 301)), upper=generator.normal(size=301) - 1)


def convolution_bellman(**options):
    system = ipde.assemble(american(Jumps(levy.Merton(1, 0, 0.3), axis=0)), box(15, 9))
    return ipde.howard(system.step(np.ones((15, 9)), 0.5), **options)


def regimes(**coupling):
    calm = Problem(Control(volatility=0.2, discount=0.1, source=lambda x, y: x), initial=put, boundary=put)
    controls = [Control(volatility=s, discount=0.1, jumps=Jumps(levy.Kou(1, 0.4, 6, 4), axis=0)) for s in (0.3, 0.6)]
    wild = Problem(controls, initial=put, boundary=put, upper_obstacle=0.6)
    return Regimes([calm, wild], **coupling)


def markov_regimes(**options):
    return ipde.solve(regimes(rates=[[-1, 1], [2, -2]]), box(17, 8), 1, 3, stepping=ipde.BDF2(), **options)


def switching(**options):
    return ipde.solve_stationary(regimes(switching_cost=0.02), box(17, 8), **options)


def switching_without_jumps(**options):
    modes = [Problem(Control(diffusion=0.1, source=lambda x, s=s: s * x), initial=0) for s in (-1, 0.2, 1)]
    return ipde.solve(Regimes(modes, switching_cost=0.05), box(31), 1, 3, **options)


def explicit_jumps(**options):
    problem = american(Jumps(levy.Merton(1, 0, 0.3), axis=0, rate=lambda x, y: x > 0.2))
    return ipde.solve(problem, box(15, 9), 0.2, 4, stepping=ipde.Theta(1, 0), **options)


def weak_rows_in_one_half(**options):
    controls = [Control(diffusion=a, discount=lambda x: 5.0 * (x < -0.5), source=np.cos) for a in (0.1, 1)]
    return ipde.solve_stationary(Problem(controls, sense="max"), box(257), **options)


def one_half_fixed(**options):
    controls = [Control(diffusion=a, source=1) for a in (1, 2)]
    problem = Problem(controls, boundary=0, domain=lambda x, y: (x - 0.6) ** 2 + y**2 < 0.2)
    return ipde.solve_stationary(problem, box(21, 21), **options)


def all_stopped(**options):
    problem = Problem(Control(diffusion=1, discount=1), lower_obstacle=1)
    return ipde.solve_stationary(problem, box(20, 20), **options)


def game_in_time(**options):
    controls = [Control(diffusion=lambda t, x, y, a=a: a + t, source=lambda x, y: 4 * np.sin(3 * x)) for a in (0.1, 1)]
    problem = Problem(controls, initial=0, lower_obstacle=-0.2, upper_obstacle=lambda t, x, y: 0.1 + t / 9)
    return ipde.solve(problem, box(16, 9, periodic=[True, False]), 1, 4, **options)


def sizes_that_differ_by_half(**options):
    jumps = Jumps(levy.CGMY(0.3, 5, 5, 1.2), size=lambda x, y, z: (z, z * (x > 0.3)))
    return ipde.solve(Problem(Control(diffusion=0.05, jumps=jumps), initial=put), box(17, 9), 0.5, 2, **options)


def jumps_in_the_price_and_on_a_graded_axis(**options):
    jumps = [
        Jumps(levy.CGMY(0.3, 5, 5, 1.2), size=lambda s, y, z: s * np.expm1(z), axis=0),
        Jumps(levy.Merton(1, -0.2, 0.3), axis=1),
    ]
    problem = Problem(Control(diffusion=0.05, jumps=jumps), initial=put, boundary=lambda t, s, y: t + put(-s, y))
    return ipde.solve(problem, Grid(np.linspace(0, 2, 45), np.linspace(0, 1, 36) ** 1.5), 0.5, 2, **options)


def drift_alone(**options):
    control = Control(drift=[lambda x, y: -y, lambda x, y: x], discount=1e-3, source=lambda x, y: x * x)
    return ipde.solve_stationary(Problem(control), box(60, 60), **options)


def continuous_controls(**options):
    """The best value is on a bound, or on the kink of the source, so that every search finds the same."""
    control = Control(
        diffusion=0.1,
        drift=[lambda x, y, q: q, 0.2],
        discount=0.5,
        source=lambda x, y, q: np.sin(3 * x + y) + 0.3 * abs(q),
        jumps=Jumps(levy.Merton(1, 0, 0.3), axis=0, rate=lambda x, y, q: 1 + q),
        choose={"q": (-1, 1)},
    )
    return ipde.solve_stationary(
        Problem(control, boundary=[(ipde.Slope(1), ipde.Outside(0)), 0]), box(17, 7), **options
    )


def discounted_in_one_half(**options):
    """Whether a search starts from a coarser grid depends on the discount, which one rank does not see."""
    discount, source = lambda x: np.maximum(x - 0.2, 0), lambda x, q: 1 + q**2
    control = Control(volatility=0.5, drift=lambda x, q: q, source=source, discount=discount, choose={"q": (-1, 1)})
    return ipde.solve_stationary(Problem(control, boundary=0), box(201), **options)


def moved(**fields):
    """Impulses and pushes that land on the other rank."""
    control = Control(diffusion=0.1, source=lambda x, y: 3 * (x - 0.4) ** 2 + y)
    best = ipde.Impulse([lambda x, y, z: z, 0.1], lambda x, y, z: 0.2 + 0.1 * abs(z - x), choose={"z": (-1, 1)})
    return Problem(control, interventions=[best, ipde.Push([0.3, -1], 0.4)], **fields)


def events_and_interventions(**options):
    event = ipde.Event([0, 0.4, 1], to=[lambda x, y: -0.9 * x, lambda x, y: y], factor=1.1, upper=0.5)
    return ipde.solve(moved(initial=put, events=event), box(17, 7), 1, 5, stepping=ipde.BDF2(), **options)


def long_run_average(**options):
    """With the average for its values, since that is what the bound is on."""
    solution = ipde.solve_ergodic(moved(), box(17, 7), **options)
    return dataclasses.replace(solution, values=np.full((17, 7), solution.average))


def failure_on_the_coarser_grid(**options):
    source = lambda x: np.where((x > 0.5) & (x[1] - x[0] > 0.01), np.nan, 1)
    problem = Problem([Control(diffusion=a, source=source) for a in (1, 2)], boundary=0)
    return ipde.solve_stationary(problem, box(255), **options)


SOLVED = [
    bellman_3d,
    jumps_and_obstacle_2d,
    convolution_bellman,
    markov_regimes,
    switching,
    switching_without_jumps,
    explicit_jumps,
    weak_rows_in_one_half,
    one_half_fixed,
    all_stopped,
    game_in_time,
    sizes_that_differ_by_half,
    jumps_in_the_price_and_on_a_graded_axis,
    drift_alone,
    continuous_controls,
    events_and_interventions,
    long_run_average,
    discounted_in_one_half,
    failure_on_the_coarser_grid,
]


def nan_in_one_half(**options):
    control = Control(diffusion=1, source=lambda t, x: np.where((x > 0.5) & (t > 0.5), np.nan, 1))
    ipde.solve(Problem(control, initial=0), box(21), 1, 4, **options)


def users_own_error(**options):
    def source(x):
        if x.max() > 0.5:
            raise KeyError("no data beyond 0.5")
        return x

    ipde.solve(Problem(Control(diffusion=1, source=source), initial=0), box(21), 1, 4, **options)


def error_just_before_the_coarser_grid(**options):
    """The other rank hears of it inside the coarser solve, whose errors are ignored."""
    source = lambda x: np.where(x > 0.5, np.nan, 1)
    problem = Problem([Control(diffusion=a, source=source) for a in (1, 2)], boundary=0)
    ipde.solve_stationary(problem, box(257), **options)


def cfl_in_one_half(**options):
    problem = Problem(Control(diffusion=lambda x: np.exp(3 * x)), initial=0)
    ipde.solve(problem, box(21), 1, 300, stepping=ipde.Theta(0, 0), **options)


def negative_discount_in_one_half(**options):
    ipde.solve(Problem(Control(diffusion=1, discount=lambda x: -3 * x), initial=0), box(21), 1, 1, **options)


def singular(**options):
    ipde.solve_stationary(Problem(Control(diffusion=1, source=1)), box(21), **options)


def free_cycle_in_one_half(**options):
    moves = [ipde.Push(way, lambda x: 1.0 * (x < 0.5)) for way in (1, -1)]
    ipde.solve_stationary(Problem(Control(diffusion=1, discount=1), interventions=moves), box(21), **options)


def no_choice_in_one_half(**options):
    control = Control(drift=lambda x, q: q, discount=1, choose={"q": (0.1, 1)})
    ipde.solve_stationary(Problem(control, boundary="constrained"), box(21), **options)


REFUSED = [
    free_cycle_in_one_half,
    no_choice_in_one_half,
    nan_in_one_half,
    users_own_error,
    error_just_before_the_coarser_grid,
    cfl_in_one_half,
    negative_discount_in_one_half,
    singular,
]


def outcome(case, linear_solver):
    """The fields of the result, or the class and message of the error."""
    try:
        result = case(linear_solver=linear_solver)
    except Exception as error:
        return type(error).__name__, str(error)
    return {name: getattr(result, name) for name in ("values", "policy", "stopped", "error_bound", "stats")}


@contextlib.contextmanager
def petsc_options(**values):
    from petsc4py import PETSc

    options = PETSc.Options()
    for name, value in values.items():
        options[name] = value
    try:
        yield
    finally:
        for name in values:
            del options[name]


def mishaps(rank):
    """Cases that only a rank can be in."""

    def one_row(**options):
        return ipde.howard(ipde.Bellman([[[2.0]]], [[1.0]]), **options)

    def different_grids(**options):
        return ipde.solve(Problem(Control(diffusion=1), initial=0), box(11 + rank), 1, 1, **options)

    def different_steps(**options):
        return ipde.solve(Problem(Control(diffusion=1), initial=0), box(11), 1, 1 + rank, **options)

    def unpicklable(**options):
        class Local(Exception):
            pass

        def source(x):
            if rank == 1:
                raise Local("only here")
            return x

        return ipde.solve(Problem(Control(source=source), initial=0), box(11), 1, 1, **options)

    def failing_product(**options):
        from ipde_sparse.engine.policy._policy_matrix import PolicyMatrix

        broken = mock.patch.object(PolicyMatrix, "__matmul__", side_effect=MemoryError("no room for the FFT"))
        with broken if rank == 1 else contextlib.nullcontext():
            return jumps_and_obstacle_2d(**options)

    def failing_multigrid(**options):
        from ipde_sparse.engine.solvers._petsc import _PRECONDITIONERS

        with mock.patch.dict(_PRECONDITIONERS[0], ksp_max_it=1):
            return one_half_fixed(**options)

    return [one_row, different_grids, different_steps, unpicklable, failing_product, failing_multigrid]


OPTIONS = {
    "too_few_iterations": {"ksp_max_it": 1, "pc_type": "none"},
    "false_convergence": {"ksp_atol": 1e9},
    "unknown_option": {"ksp_type": "nonesuch"},
    "other_krylov_method": {"ksp_type": "bcgs", "pc_type": "bjacobi"},
    "left_preconditioning": {"ksp_type": "gmres", "ksp_pc_side": "left"},
    "preconditioner_alone": {"ksp_type": "preonly", "pc_type": "redundant"},
}


def transposed(case):
    """Solve the transpose of each of the case's matrices too. The iterations of both, and the worst two errors."""
    from ipde_sparse.engine.solvers import Transposed
    from ipde_sparse.engine.solvers._petsc import Petsc

    solve, counts, errors = Petsc.solve, [], []

    def both(solver, matrix, rhs, rtol):
        partition, exact = matrix._partition, 2 + np.sin(np.arange(matrix.shape[1]))
        parts = np.array([matrix @ unit for unit in np.eye(exact.size)]) @ partition.local(exact)
        # The ranks' parts are added by another route than the one under test.
        product = np.array([solver.team.each(part).sum() for part in parts]) if solver.team.count > 1 else parts
        first = solver.iterations
        solve(solver, matrix, matrix @ exact, 1e-11)
        second = solver.iterations
        found = solve(solver, Transposed(matrix), partition.local(product), 1e-11)
        counts.append((second - first, solver.iterations - second))
        errors.append((abs(Transposed(matrix) @ exact - partition.local(product)).max(), abs(found - exact).max()))
        return solve(solver, matrix, rhs, rtol)

    with mock.patch.object(Petsc, "solve", both):
        case(linear_solver="petsc")
    return *np.sum(counts, axis=0), *np.max(errors, axis=0)


TRANSPOSED = [one_half_fixed, markov_regimes, switching_without_jumps, weak_rows_in_one_half]


def main(folder):
    from petsc4py import PETSc

    rank = PETSc.COMM_WORLD.rank

    def bundle(**options):
        for _ in range(5):  # all ranks export to one folder
            ipde.export(walk(), folder / "bundle", format="petsc")
        return ipde.howard(ipde.load(folder / "bundle"), **options)

    # The errors come first, to show that the ranks can go on after them.
    results = {case.__name__: outcome(case, "petsc") for case in [*REFUSED, *mishaps(rank), *SOLVED, bundle]}
    results |= {f"transposed {case.__name__}": transposed(case) for case in TRANSPOSED}
    for name, values in OPTIONS.items():
        with petsc_options(**values):
            results[name] = outcome(bellman_3d, "petsc")
    ipde.solve(Problem(Control(diffusion=1), initial=0), box(11), 1, 7, linear_solver="petsc", progress=True)
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
