"""PETSc against the default solver, in one process and on two ranks.

Every run that starts MPI is a subprocess: a process that has started it can no longer call mpiexec, or fork safely.
"""

import os
import pickle
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import petsc_cases as cases
import pytest
from local_mpi import LOOPBACK

import ipde_sparse as ipde

needs_petsc = pytest.mark.skipif(
    not (find_spec("petsc4py") and shutil.which("mpiexec")) and os.environ.get("CI") != "true",
    reason="needs petsc4py and mpiexec",
)

# Open MPI as root, on this machine alone, on however few cores.
LOCAL = {
    **LOOPBACK,
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "PETSC_OPTIONS": "",
    "PYTHONPATH": os.pathsep.join([os.path.dirname(cases.__file__), os.path.dirname(ipde.__path__[0])]),
}
TOL = 1e-9


def run(ranks, *arguments, **environment):
    """Run Python, plainly if `ranks` is None; a job that hangs fails the test."""
    command = [*(["mpiexec", "-n", str(ranks)] if ranks else []), sys.executable, *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env={**os.environ, **LOCAL, **environment}, text=True, **pipes) as process:
        try:
            out, err = process.communicate(timeout=240)
        finally:
            process.terminate()  # which mpiexec passes on to its ranks
    return subprocess.CompletedProcess(command, process.returncode, out, err)


class Job:
    """One run of all the cases."""

    def __init__(self, ranks, folder):
        self.finished = run(ranks, cases.__file__, folder)
        assert self.finished.returncode == 0, self.finished.stderr
        self.folder = folder
        self.ranks = [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(ranks)]

    def __getitem__(self, name):
        return [results[name] for results in self.ranks]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return Job(1, tmp_path_factory.mktemp("alone"))


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return Job(2, tmp_path_factory.mktemp("pair"))


def assert_matches(results, expected):
    for result in results:
        assert isinstance(result, dict), result
        distance = np.abs(result["values"] - expected.values).max()
        assert distance <= TOL * np.abs(expected.values).max()
        assert distance <= result["error_bound"] + expected.error_bound
        np.testing.assert_array_equal(result["policy"], expected.policy)
        np.testing.assert_array_equal(result["stopped"], expected.stopped)
        assert 0 < result["stats"].linear_iterations <= 12 * result["stats"].policy_iterations + 30


@needs_petsc
@pytest.mark.parametrize("case", cases.SOLVED)
def test_every_rank_has_the_default_solvers_result(case, alone, pair):
    first, second = pair[case.__name__]
    assert_matches([*alone[case.__name__], first, second], case(tol=1e-12))
    np.testing.assert_array_equal(first["values"], second["values"])
    assert first["error_bound"] == second["error_bound"]


@needs_petsc
@pytest.mark.parametrize("case", cases.TRANSPOSED)
def test_transposed_products_and_solves(case, alone, pair):
    name = f"transposed {case.__name__}"
    for iterations, transposed_iterations, product_error, error in alone[name] + pair[name]:
        assert product_error < 1e-12 and error < 1e-6
        assert transposed_iterations <= 3 * iterations


@needs_petsc
def test_a_bundle_that_all_ranks_export_and_load(alone, pair):
    assert_matches(alone["bundle"] + pair["bundle"], ipde.howard(cases.walk(), tol=1e-12))
    assert sorted(os.listdir(pair.folder)) == ["0.pickle", "1.pickle", "bundle"]
    assert "A_0.petsc" in os.listdir(pair.folder / "bundle")


@needs_petsc
@pytest.mark.parametrize("case", cases.REFUSED)
def test_every_rank_raises_the_default_solvers_error(case, alone, pair):
    expected = cases.outcome(case, "auto")
    assert isinstance(expected, tuple)
    assert alone[case.__name__] + pair[case.__name__] == [expected] * 3


@needs_petsc
@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("one_row", "ProblemError", "fewer rows (1) than processes (2)"),
        ("different_grids", "ProblemError", "different sizes"),
        ("different_steps", "ProblemError", "out of step"),
        ("failing_product", "MemoryError", "no room for the FFT"),
        ("too_few_iterations", "ConvergenceError", "DIVERGED_MAX_IT"),
        ("false_convergence", "ConvergenceError", "CONVERGED_ATOL"),
        ("unknown_option", "ProblemError", "nonesuch"),
    ],
)
def test_mishaps_reach_both_ranks(name, kind, words, pair):
    first, second = pair[name]
    assert first == second
    assert first[0] == kind
    assert words in first[1]


@needs_petsc
def test_an_error_that_cannot_be_pickled_keeps_its_words(pair):
    assert pair["unpicklable"] == [("IPDEError", "Local: only here"), ("Local", "only here")]


@needs_petsc
@pytest.mark.parametrize("name", ["other_krylov_method", "left_preconditioning", "preconditioner_alone"])
def test_other_petsc_solvers_reach_the_same_result(name, alone, pair):
    expected = cases.bellman_3d(tol=1e-12).values
    for result in alone[name] + pair[name]:
        np.testing.assert_allclose(result["values"], expected, rtol=0, atol=TOL * expected.max())


@needs_petsc
def test_ilu_takes_over_where_multigrid_fails(alone, pair):
    expected = cases.one_half_fixed(tol=1e-12)
    assert_matches(alone["failing_multigrid"] + pair["failing_multigrid"], expected)
    assert pair["failing_multigrid"][0]["stats"].setups >= 2


@needs_petsc
@pytest.mark.parametrize("name", ["jumps_and_obstacle_2d", "game_in_time"])
def test_hierarchies_outlast_policies_and_steps(name, alone, pair):
    for result in alone[name] + pair[name]:
        assert 3 * result["stats"].setups <= result["stats"].policy_iterations


@needs_petsc
def test_one_rank_shows_progress(pair):
    assert pair.finished.stderr.count("1/7") == 1


@needs_petsc
@pytest.mark.parametrize("opening", ["", "from petsc4py import PETSc"])
def test_options_come_from_the_environment_and_the_command_line(opening):
    script = f"{opening}\nimport petsc_cases\npetsc_cases.all_stopped(linear_solver='petsc')"
    finished = run(None, "-c", script, "-ksp_gmres_restart", 17, PETSC_OPTIONS="-ksp_view")
    assert finished.returncode == 0, finished.stderr
    for words in ("restart=17", "BoomerAMG", "right preconditioning", "UNPRECONDITIONED norm"):
        assert words in finished.stdout


SCRIPT = """
import sys
import petsc_cases as cases
from petsc4py import PETSc
mine = PETSc.COMM_WORLD.rank == 1
{}
cases.all_stopped(linear_solver="petsc")
print("finished")
"""


@needs_petsc
@pytest.mark.parametrize(
    ("middle", "words"),
    [
        ("if mine: raise OSError('no ' + 'data')", "OSError: no data"),
        ("cases.nan_in_one_half(linear_solver='petsc')", "ProblemError: The source of control 0 is nan"),
        ("cases.all_stopped(linear_solver='petsc')\nif mine: sys.exit()", "Rank 1 ended its script"),
    ],
    ids=["in the script", "in a solve", "early exit"],
)
def test_a_rank_that_ends_takes_the_job_with_it(middle, words):
    finished = run(2, "-c", SCRIPT.format(middle))
    assert finished.returncode != 0
    assert finished.stderr.count(words) == 1
    assert "finished" not in finished.stdout


@needs_petsc
def test_a_rank_that_fails_alone_inside_petsc_ends_the_job():
    middle = (
        "from ipde_sparse.parallel import _ranks\n_ranks.PATIENCE = 0.5\n"
        "PETSc.Options()['pc_type'] = 'nonesuch' if mine else 'hypre'"
    )
    finished = run(2, "-c", SCRIPT.format(middle))
    assert finished.returncode != 0
    assert "nonesuch" in finished.stderr


def test_without_petsc4py_the_error_tells_how_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "petsc4py", None)
    with pytest.raises(ipde.ProblemError, match="libpetsc-real-dev.*pip install"):
        cases.all_stopped(linear_solver="petsc")


def test_the_default_solver_never_imports_petsc4py():
    script = "import sys, petsc_cases\npetsc_cases.all_stopped()\nprint('petsc4py' in sys.modules)"
    assert run(None, "-c", script).stdout == "False\n"


@needs_petsc
def test_the_manuals_script_prints_the_default_solvers_answer_once(capsys):
    page = (Path(__file__).parents[2] / "docs" / "petsc.md").read_text(encoding="utf-8")
    script = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    serial = script.replace("from petsc4py import PETSc", "").replace("PETSc.COMM_WORLD.rank", "0")
    exec(serial.replace('"petsc"', '"auto"'), {})
    finished = run(2, "-c", script)
    assert (finished.returncode, finished.stdout) == (0, capsys.readouterr().out)


@needs_petsc
def test_no_petsc_object_is_left_to_the_collector():
    script = """
import gc
gc.disable()
import petsc_cases
from petsc4py import PETSc
petsc_cases.bellman_3d(linear_solver="petsc")
petsc_cases.markov_regimes(linear_solver="petsc")
print(sum(isinstance(one, PETSc.KSP | PETSc.Mat) and bool(one.handle) for one in gc.get_objects()))
"""
    finished = run(1, "-c", script)
    assert (finished.returncode, finished.stdout.strip()) == (0, "0"), finished.stderr
