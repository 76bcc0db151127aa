import errno
import os
import pickle
import sys
import zipfile
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io

import ipde_sparse as ipde
from ipde_sparse import FormatError, Grid, Solution, Stats, load_solution

SAMPLES = Path(__file__).parents[2] / "data" / "solutions"
ENDINGS = ["npz", "mat", "csv"]


def made_up(shape=(3, 2), regimes=2, saved=(0.0, 0.5), time=1.0):
    """Every field is set, and none needs a solve. With the defaults it is the sample of version 1."""
    full = (regimes, *shape) if regimes else shape
    count = np.arange(np.prod(full)).reshape(full)
    return Solution(
        values=count / 7 + (time or 0),
        policy=count % 2,
        stopped=count % 3 == 0,
        switch=count % (regimes + 1) - 1 if regimes else None,
        chosen={} if time == 0 else {"c": np.where(count > 0, count / 3, np.nan), "σ": -count / 9},
        intervention=count % 3 - 1,
        average=0.25,
        monotone=True,
        error_bound=1e-9,
        stats=Stats(3, 4, 5, 0.5),
        grid=Grid(
            *(np.arange(n) ** (1 + (k == 0)) / 3 for k, n in enumerate(shape)), periodic=np.arange(len(shape)) > 0
        ),
        time=time,
        _names=("calm, ø", None),
        _intervention_names=(None, "order"),
        _rate=count / 11 if time else None,
        _free=count > 1,
        _saved={t: made_up(shape, regimes, (), t) for t in saved},
    )


def assert_same(found, expected):
    for name in {each.name for each in fields(Solution)} - {"grid", "_saved"}:
        np.testing.assert_equal(getattr(found, name), getattr(expected, name), name)
    np.testing.assert_equal(vars(found.grid), vars(expected.grid))
    assert list(found._saved) == list(expected._saved) and found.stopped.dtype == bool
    for time in expected._saved:
        assert_same(found.at(time), expected.at(time))


@given(st.lists(st.integers(2, 3), min_size=1, max_size=3), st.integers(0, 3), st.sampled_from(ENDINGS), st.booleans())
def test_what_is_saved_comes_back(tmp_path, shape, regimes, ending, stationary):
    solution = made_up(tuple(shape), regimes, *([(), None] if stationary else []))
    solution.save(tmp_path / f"u.{ending}")
    found = load_solution(tmp_path / f"u.{ending}")
    if ending != "npz":
        chosen = {"c": solution.chosen["c"], "σ" if ending == "csv" else "u03c3": solution.chosen["σ"]}
        unknown = {"time": None, "error_bound": np.inf, "monotone": False, "stats": Stats(0, 0, 0, 0), "_saved": {}}
        unknown |= {"_names": (), "_intervention_names": (), "_rate": None, "_free": None}
        solution = replace(solution, grid=Grid(*solution.grid.axes), chosen=chosen, **unknown)
    assert_same(found, solution)


def test_the_sample_of_version_1_loads_and_is_what_is_written(tmp_path):
    assert_same(load_solution(SAMPLES / "version-1.npz"), made_up())
    made_up().save(tmp_path / "u.npz")
    with np.load(tmp_path / "u.npz") as written, np.load(SAMPLES / "version-1.npz") as sample:
        np.testing.assert_equal(dict(written), dict(sample))


@pytest.mark.parametrize("ending", ENDINGS)
def test_files_from_the_command_line_of_0_1_0_load_and_are_written_alike(tmp_path, ending):
    table = np.genfromtxt(SAMPLES / "output-0.1.0.csv", delimiter=",", names=True).reshape(2, 5)
    solution, rows = (load_solution(SAMPLES / f"{name}-0.1.0.{ending}") for name in ("output", "rows"))
    np.testing.assert_array_equal(solution(np.arange(-2, 3)), table["value"])
    assert (rows.values.tolist(), rows.policy.tolist(), rows.stopped.tolist()) == ([1.625, 1.25], [1, 0], [False, True])
    for again, start in (("csv", 0), ("mat", 128)):  # a MATLAB header has the date
        solution.save(tmp_path / f"u.{again}")
        assert (tmp_path / f"u.{again}").read_bytes()[start:] == (SAMPLES / f"output-0.1.0.{again}").read_bytes()[
            start:
        ]


def test_pickles_of_0_1_0_work_with_every_method(tmp_path):
    result, solution = (
        pickle.loads((SAMPLES / f"{name}-0.1.0.pickle").read_bytes()) for name in ("howard", "solution")
    )
    assert result.values.tolist() == [1.625, 1.25] and result.stats.setups == 1 and "2 rows" in repr(result)
    # Regime 0 pays min(x, 1/4) for a unit of time, unless it stops at -0.6 or pays 0.5 to switch; regime 1 mirrors it.
    expected = np.array([-0.6, -0.6, -0.5, -0.25, 0, 0.25, 0, -0.1, -0.1])
    np.testing.assert_allclose(solution, [expected, expected[::-1]], atol=1e-12)
    np.testing.assert_allclose(solution.at(0.5)(-0.3)[0], -0.15)
    np.testing.assert_allclose(solution.derivative(0)(-0.3)[0], 1)
    assert "22% stopped" in repr(solution) and solution.chosen == {} and solution.average is None
    assert (solution.at(0).intervention == -1).all() and replace(solution, time=2).time == 2
    with pytest.raises(ipde.ProblemError, match="no derivative in t"):
        solution.derivative("t")
    solution.save(tmp_path / "u.npz")
    assert_same(load_solution(tmp_path / "u.npz"), solution)
    assert_same(pickle.loads(pickle.dumps(solution)), solution)
    pytest.importorskip("xarray")
    assert dict(solution.to_xarray().sizes) == {"time": 3, "regime": 2, "x": 9}
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    assert "work" in [text.get_text() for text in solution.plot().axes[1].get_legend().get_texts()]
    pyplot.close("all")


def test_damage_to_an_npz_file_is_noticed_or_harmless(tmp_path):
    solution, path, refused = made_up(saved=()), tmp_path / "u.npz", 0
    solution.save(path)
    whole = path.read_bytes()
    listing = whole.index(b"PK\x01\x02")
    for place in [*range(0, listing, 61), *range(listing, len(whole), 5)]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :])
        try:
            assert_same(load_solution(path), solution)
        except (FormatError, ipde.SizeError):
            refused += 1
    assert refused > 100


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("share", [0, 0.03, 0.3, 0.71, 0.99])
def test_a_truncated_file_is_refused(tmp_path, ending, share):
    made_up().save(path := tmp_path / f"u.{ending}")
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(FormatError, match=path.name):
        load_solution(path)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 2}, "version is 2"),
        ({"values": np.array([print], dtype=object)}, "never loaded"),
        ({"values": np.full((2, 3, 2), np.nan)}, "NaN"),
        ({"axis_0": [0, 2, 1]}, "increasing"),
        ({"axis_1": [0, 1, 2]}, "axes have"),
        ({"policy": np.full((2, 3, 2), 2**40)}, "policy"),
        ({"switch": np.full((2, 3, 2), 2)}, "switch"),
        ({"saved_1_stopped": [True]}, "stopped"),
        ({"chosen_c": np.zeros((2, 3, 2), dtype=complex)}, "chosen_c"),
        ({"time": "noon"}, "time"),
        ({"stats": [1.0]}, "stats"),
        ({"periodic": [True, True]}, "evenly"),
    ],
)
def test_wrong_contents_are_named(tmp_path, change, words):
    with np.load(SAMPLES / "version-1.npz") as sample:
        np.savez(tmp_path / "u.npz", **{**sample, **change})
    with pytest.raises(FormatError, match=words):
        load_solution(tmp_path / "u.npz")


def test_other_files_are_refused(tmp_path):
    io.savemat(tmp_path / "A.mat", {"A": np.eye(2)})
    lines = (SAMPLES / "output-0.1.0.csv").read_text().splitlines(keepends=True)
    (tmp_path / "sorted.csv").write_text("".join([lines[0], *lines[:0:-1]]))
    with zipfile.ZipFile(tmp_path / "claim.npz", "w") as archive, archive.open("values.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    others = [
        SAMPLES / "solution-0.1.0.pickle",
        SAMPLES.parent / "bundles/npz/b_0.npz",
        tmp_path,
        tmp_path / "none.npz",
    ]
    for path in [*tmp_path.iterdir(), *others]:
        with pytest.raises(FormatError, match="Cannot read"):
            load_solution(path)


def test_a_table_that_a_spreadsheet_saved_loads(tmp_path):
    (tmp_path / "u.csv").write_bytes(b'\xef\xbb\xbf"axis_0","value","policy","stopped"\r\n0,"1",0,0\r\n1,2,0,1\r\n')
    assert load_solution(tmp_path / "u.csv")(0.5) == 1.5


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_file_too_large_is_refused(monkeypatch, ending):
    monkeypatch.setenv("IPDE_MEMORY_GB", "1e-6")
    with pytest.raises(ipde.SizeError, match="output-0.1.0"):
        load_solution(SAMPLES / f"output-0.1.0.{ending}")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left")

    (tmp_path / "u.npz").write_text("mine")
    monkeypatch.setattr(os, "fsync", full)
    for name, words in (("u.npz", "No space"), ("u.pickle", ".npz, .mat, .csv"), ("no/u.npz", "no folder")):
        with pytest.raises(FormatError, match=words):
            made_up().save(tmp_path / name)
    assert os.listdir(tmp_path) == ["u.npz"] and (tmp_path / "u.npz").read_text() == "mine"


def test_a_dataset_has_times_and_regimes_and_goes_through_netcdf(tmp_path):
    xarray, solution = pytest.importorskip("xarray"), made_up()
    dataset = solution.to_xarray(["wealth", "angle"])
    assert dataset["value"].dims == ("time", "regime", "wealth", "angle") and dataset.attrs["average"] == 0.25
    assert dataset["value"].sel(time=0.5, regime=1, wealth=4 / 3, angle=0) == solution.at(0.5).values[1, 2, 0]
    assert dataset["chosen_c"].sel(time=0).isnull().all() and len(dataset.to_dataframe()) == 36
    dataset = dataset.rename(chosen_σ="chosen_sigma")  # SciPy's writer takes only Latin names
    dataset.to_netcdf(tmp_path / "u.nc", engine="scipy")
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "u.nc", engine="scipy"), dataset)
    assert made_up((3,), 0, ()).to_xarray()["value"].dims == ("x",) and made_up((3,), 0, ()).to_xarray().time == 1
    assert list(made_up((3,), 0, (), None).to_xarray("s").coords) == ["s"]


def test_bad_labels_and_a_missing_xarray_are_explained(monkeypatch):
    pytest.importorskip("xarray")
    for labels in (["x"], ["x", "x"], ["x", "time"], ["value", "y"]):
        with pytest.raises(ipde.ProblemError, match="labels"):
            made_up().to_xarray(labels)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ipde.ProblemError, match="pip install xarray"):
        made_up().to_xarray()


def test_a_solve_with_an_impulse_keeps_its_choices_in_a_table(tmp_path):
    # Staying costs x², and a move to the best place, 0, costs 1/2.
    reset = ipde.Impulse(lambda x, y: y, 0.5, choose={"y": (-1, 1)}, name="reset")
    problem = ipde.Problem(ipde.Control(discount=1, source=np.square), interventions=reset)
    ipde.solve_stationary(problem, Grid(np.linspace(-1, 1, 5))).save(tmp_path / "u.csv")
    table = np.genfromtxt(tmp_path / "u.csv", delimiter=",", names=True)
    assert table.dtype.names == ("axis_0", "value", "policy", "stopped", "intervention", "chosen_y")
    assert table["intervention"].tolist() == [0, -1, -1, -1, 0] and "average=0.25" in repr(made_up())
    np.testing.assert_allclose(table["chosen_y"], [0, np.nan, np.nan, np.nan, 0], atol=1e-6)


def exit_time():
    steer = ipde.Control(diffusion=1, source=lambda x, u: 1 + u**2, choose={"u": (0, 1)})
    return ipde.solve_stationary(ipde.Problem(steer, boundary=0), Grid(np.linspace(-1, 1, 11)))


@pytest.mark.parametrize(("old", "new"), [(",nan", ","), ("\n", "\r"), ("\n", "\r\n")], ids=["blank", "cr", "crlf"])
def test_a_table_loads_as_other_programs_write_it_again(old, new, tmp_path):
    exit_time().save(path := tmp_path / "exit.csv")
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))
    loaded = load_solution(path)
    assert loaded(0.5) == pytest.approx(0.375) and np.isnan(loaded.chosen["u"]).sum() == 2


@pytest.mark.parametrize(("old", "new"), [("axis_0", "x"), ("\n-1,", "\n#N/A,")])
def test_a_table_that_has_lost_its_axis_or_a_node_is_refused(old, new, tmp_path):
    exit_time().save(path := tmp_path / "exit.csv")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(FormatError, match=r"'x'|#N/A"):
        load_solution(path)


def test_a_solution_is_made_from_the_fields_of_the_first_release():
    names = ["values", "policy", "stopped", "switch", "monotone", "error_bound", "stats", "grid", "time"]
    solved = exit_time()
    assert Solution(**{name: getattr(solved, name) for name in names}).intervention.tolist() == [-1] * 11
