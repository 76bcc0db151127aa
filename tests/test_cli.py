import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import io, sparse

import ipde_sparse as ipde
from ipde_sparse import gallery
from ipde_sparse.cli import main

BUNDLES = Path(__file__).parents[1] / "data" / "bundles"
FORMATS = ["mtx", "npz", "mat", "petsc"]
SMALL = "solve barrier-call --nodes 41 --steps 5"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(line, *more):
        status = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert "Traceback" not in err
        if "--json" in line:
            out = json.loads(out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))
        return status, out, err

    return run


def raising(error):
    def fail(*args, **kwargs):
        raise error

    return fail


def test_list_has_a_line_for_each_problem(run):
    assert [line.split()[0] for line in run("list")[1].splitlines()] == gallery.names()
    assert [entry["name"] for entry in run("list --json")[1]] == gallery.names()


@pytest.mark.parametrize("command", ["", "list", "solve", "export", "check"])
def test_help(run, command):
    status, out, _ = run(f"{command} --help")
    assert status == 0 and out.startswith(f"usage: ipde-sparse {command}")


def test_solve_prints_the_published_value_and_the_cost(run):
    status, out, _ = run("solve barrier-call")
    facts = dict(line.split(maxsplit=1) for line in out.splitlines())
    assert status == 0 and {"iterations", "time"} < set(facts)
    assert float(facts["value"].split()[0]) == pytest.approx(3.2940865, abs=5e-3)
    assert facts["reference"].startswith("3.2940865")


def test_options_reach_the_solver(run):
    _, record, _ = run(f"{SMALL} --order 1 --linear-solver direct --at -1e-1 --json")
    expected = gallery.get("barrier-call", nodes=41, steps=5).solve(order=1)(-0.1)
    assert record["value"] == pytest.approx(expected, rel=1e-8)
    assert (record["nodes"], record["steps"], record["reference"]) == ([41], 5, None)


def test_converge_states_its_error_and_fails_short_of_tol(run):
    status, record, _ = run(f"{SMALL} --converge --json --plot study.svg")
    assert status == 0 and abs(record["value"] - 3.2940865) <= record["convergence"]["error"] < 0.5
    assert "observed order" in Path("study.svg").read_text()
    status, record, err = run(f"{SMALL} --converge --levels 2 --tol 1e-9 --json")
    assert status == 3 and record["convergence"]["error"] is None and "--levels" in err


def test_outputs_agree_and_regimes_come_first(run):
    for ending in ("npz", "mat", "csv"):
        assert run(f"solve regime-switching --nodes 21 --steps 2 --output u.{ending}")[0] == 0
    expected = gallery.get("regime-switching", nodes=21, steps=2).solve()
    table = np.genfromtxt("u.csv", delimiter=",", names=True).reshape(2, 21)
    with np.load("u.npz") as arrays:
        for values in (arrays["values"], io.loadmat("u.mat")["values"], table["value"]):
            np.testing.assert_allclose(values, expected.values, rtol=1e-12)
    assert table["regime"][:, 0].tolist() == [0, 1] and np.array_equal(table["axis_0"][1], expected.grid.axes[0])


@pytest.mark.parametrize("format", FORMATS)
def test_an_exported_step_solves_to_one_implicit_step(run, format):
    assert run(f"export merton-american-put step --format {format} --nodes 36 --steps 5")[0] == 0
    assert run("check step")[0] == 0
    example = gallery.get("merton-american-put", nodes=36)
    expected = ipde.solve(example.problem, example.grid, example.horizon / 5, 1)(0.0)
    assert run("solve step --at 0 --json")[1]["value"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "name", ["huggett-poisson", "merton-consumption", "lq-jumps", "cash-management", "dividends-lundberg"]
)
def test_an_export_with_its_variables_fixed_has_the_same_solution(run, name):
    _, record, _ = run(f"solve {name} --nodes 41 --output u.npz --json")
    assert np.subtract(record["value"], record["difference"]) == pytest.approx(gallery.get(name).reference)
    assert (
        run(f"export {name} fixed --nodes 41")[0] == run("check fixed")[0] == run("solve fixed --output v.npz")[0] == 0
    )
    np.testing.assert_allclose(ipde.load_solution("v.npz").values, ipde.load_solution("u.npz").values, rtol=1e-7)


def test_a_bundle_without_a_grid(run):
    ipde.export(ipde.Bellman([[[2, -1], [-1, 2]]], [[3, 0]]), "plain")
    assert run("solve plain/manifest.json --json --output u.csv --plot u.png")[1]["range"] == pytest.approx([1, 2])
    assert Path("u.csv").read_text().startswith("row,value,policy,stopped\n0,")
    assert Path("u.png").read_bytes().startswith(b"\x89PNG")
    assert [run(f"solve plain {option}")[0] for option in ("--at 0", "--nodes 5", "--converge")] == [2, 2, 2]


def test_check_names_the_entry(run):
    io.mmwrite("bad.mtx", sparse.coo_array([[2, 0.5], [np.nan, 1]]), symmetry="general")
    status, record, _ = run("check bad.mtx --json")
    assert status == 1 and record["rules"] == {"finite": 1, "off-diagonal": 1}
    assert {"row": 0, "column": 1, "value": 0.5, "rule": "off-diagonal"} in record["violations"]
    assert "and 1 more" in run("check bad.mtx --limit 1")[1]


@pytest.mark.parametrize("format", FORMATS)
def test_check_reads_every_format(run, format):
    file = ["matrices.mat", "--name", "A_0"] if format == "mat" else [f"A_0.{format}"]
    assert run("check", BUNDLES / format / file[0], *file[1:])[0] == 0
    assert run("check", BUNDLES / format)[0] == 0


def test_check_judges_a_bundle_as_an_equation(run):
    singular = [[1.0, -1.0], [-1.0, 1.0]]
    ipde.export(ipde.Bellman([np.eye(2), singular], [[1, 1], [1, 1]]), "b")
    assert (run("check b/A_1.mtx")[0], run("check b")[0]) == (1, 0)
    io.mmwrite("b/A_0.mtx", sparse.coo_array(singular))
    status, record, _ = run("check b --json")
    assert status == 1 and "singular" in record["cause"]
    for wrong in (0.5, np.nan):
        io.mmwrite("b/A_1.mtx", sparse.coo_array([[1, 0], [wrong, 1]]), symmetry="general")
        status, out, _ = run("check b")
        assert status == 1 and "control 1, row 1, column 0" in out
    Path("b/A_1.mtx").unlink()
    assert run("check b")[0] == 2


def test_check_sees_the_entries_of_a_hidden_axis(run):
    shutil.copytree(BUNDLES / "version-2", "b")
    whole = np.loadtxt("b/A_0-multiplied-out.txt")
    io.mmwrite("b/A_0_sparse.mtx", sparse.coo_array(np.diag([16.0] * 7 + [16 - whole[7].sum() - 0.125])))
    (violation,) = run("check b --json")[1]["violations"]
    assert (violation["row"], violation["value"]) == (7, pytest.approx(-0.125))


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("", 2, "give a command"),
        ("solve barier-call", 2, "barrier-call"),
        ("solve ./missing", 2, "does not exist"),
        ("solve barrier-call --nodes 1.5", 2, "--nodes"),
        ("solve barrier-call --nodes 9x9", 2, "nodes"),
        ("solve barrier-call --tol nan", 2, "--tol"),
        ("solve barrier-call --levels 3", 2, "--converge"),
        ("solve barrier-call --at 9", 2, "outside the box"),
        ("solve barrier-call --colour", 2, "solve --help"),
        ("solve disc-exit --steps 3", 2, "stationary"),
        ("solve spread --nodes 3000000", 4, "GB"),
        ("solve barrier-call --nodes 100000000000000", 4, "GB"),
        ("solve barrier-call --steps 100000000000000", 4, "GB"),
        ("export barrier-call out --format xls", 2, "mtx"),
        ("check missing.mtx", 2, "missing.mtx"),
        ("check .", 2, "manifest.json"),
    ],
)
def test_mistakes_get_a_message_and_valid_json(run, line, status, words):
    given, out, err = run(line)
    assert (given, out) == (status, "") and words in err
    assert run(f"{line} --json")[1]["status"] == status


@pytest.mark.parametrize(
    "option", ["--output no/u.npz", "--output u.xls", "--output old.npz", "--plot folder.png --force", "--plot u"]
)
def test_bad_paths_are_found_before_the_solve(run, monkeypatch, option):
    Path("old.npz").write_text("mine")
    Path("folder.png").mkdir()
    monkeypatch.setattr(gallery.Example, "solve", raising(AssertionError("solved")))
    assert run(f"{SMALL} {option}")[0] == 2
    assert sorted(os.listdir()) == ["folder.png", "old.npz"] and Path("old.npz").read_text() == "mine"


@pytest.mark.parametrize(("error", "status"), [(OSError(errno.ENOSPC, "No space left"), 2), (KeyboardInterrupt(), 130)])
def test_a_failed_write_loses_neither_the_old_file_nor_the_answer(run, monkeypatch, error, status):
    Path("old.csv").write_text("mine")
    with monkeypatch.context() as patch:
        patch.setattr(np, "savetxt", raising(error))
        given, out, _ = run(f"{SMALL} --output old.csv --force")
    assert given == status and "value" in out
    assert os.listdir() == ["old.csv"] and Path("old.csv").read_text() == "mine"
    assert run(f"{SMALL} --output old.csv --force")[0] == 0 and Path("old.csv").read_text().startswith("axis_0,")


def test_a_plot_without_matplotlib_is_refused_before_the_solve(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    status, out, err = run(f"{SMALL} --plot u.png")
    assert (status, out) == (2, "") and "pip install matplotlib" in err


def test_a_fault_is_not_taken_for_a_violation(monkeypatch, capsys):
    monkeypatch.setattr(gallery, "names", raising(ZeroDivisionError()))
    assert main(["list"]) == 70 and "Traceback" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="no EPIPE")
def test_a_closed_pipe_ends_quietly_even_in_ascii():
    reader, writer = os.pipe()
    os.close(reader)
    command, environment = [sys.executable, "-m", "ipde_sparse", "list"], {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=environment, timeout=120)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_an_output_loads_as_the_solution_and_has_no_needless_column(run):
    assert run(f"{SMALL} --output u.npz")[0] == run(f"{SMALL} --output u.csv")[0] == 0
    found, expected = ipde.load_solution("u.npz"), gallery.get("barrier-call", nodes=41, steps=5).solve()
    assert (found.time, found(0.01)) == (expected.time, pytest.approx(expected(0.01)))
    assert Path("u.csv").read_text().startswith("axis_0,value,policy,stopped\n")
