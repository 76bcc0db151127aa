"""Bundles among other programs, systems and processes."""

import errno
import json
import os
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from ipde_sparse import Bellman, Control, Grid, Problem, assemble, export, levy, load
from ipde_sparse.errors import FormatError
from ipde_sparse.parallel import _turns, in_turn


def equation(value):
    return Bellman([np.eye(2)], [[value, value]])


def on_a_grid(*names):
    controls = [Control(diffusion=1, discount=1, source=1, jumps=levy.Merton(1, 0, 0.3), name=name) for name in names]
    return assemble(Problem(controls), Grid(np.linspace(-1, 1, 11))).stationary()


def rewrite(folder, change):
    (folder / "manifest.json").write_text(json.dumps(change(json.loads((folder / "manifest.json").read_text()))))


@pytest.mark.parametrize("name", [0, np.int64(0), 0.0, False, 3, ""])
def test_any_name_is_stored_as_text(tmp_path, name):
    export(on_a_grid(name, None), tmp_path)
    assert json.loads((tmp_path / "manifest.json").read_text())["names"] == [str(name), None]
    assert load(tmp_path)._layout.names == (str(name), None)


def test_names_that_were_stored_as_zero(tmp_path):
    rewrite(export(on_a_grid("a", "b", "c"), tmp_path), lambda manifest: manifest | {"names": [0, False, "1"]})
    assert load(tmp_path)._layout.names == ("0", "False", "1")


def test_a_manifest_in_a_code_page(tmp_path):
    manifest = export(on_a_grid("calm"), tmp_path) / "manifest.json"
    manifest.write_text(manifest.read_text().replace("calm", "Lévy"), encoding="cp1252")
    with pytest.raises(FormatError, match="not in UTF-8"):
        load(tmp_path)


def as_matlab_writes(value):
    if isinstance(value, dict):
        return {key: as_matlab_writes(each) for key, each in value.items()}
    if isinstance(value, list):
        return as_matlab_writes(value[0]) if len(value) == 1 else list(map(as_matlab_writes, value))
    return [] if value is None else float(value) if type(value) is int else value


@pytest.mark.parametrize("format", ["mtx", "mat"])
@pytest.mark.parametrize("names", [(), (None,), ("calm",), ("calm", None)])
def test_a_manifest_from_matlab(tmp_path, format, names):
    bellman = on_a_grid(*names) if names else equation(1)
    rewrite(folder := export(bellman, tmp_path / "bundle", format=format, toeplitz=True), as_matlab_writes)
    loaded = load(folder)
    np.testing.assert_array_equal(*([A.toarray() for A in each.matrices] for each in (loaded, bellman)))
    assert loaded.lower is loaded.upper is None
    if names:
        assert loaded._layout[1:4] == ((False,), None, names)
        np.testing.assert_array_equal(loaded._layout.axes, [np.linspace(-1, 1, 11)])
    assert load(export(equation(2), folder)).rhs[0].tolist() == [2, 2]


@pytest.mark.parametrize(("format", "name"), [("npz", "b_0.npz"), ("npz", "b.npy"), ("mtx", "b.npy")])
def test_an_npy_file_in_a_bundle(tmp_path, format, name):
    export(equation(1), tmp_path, format=format)
    with (tmp_path / name).open("wb") as stream:
        np.save(stream, [3, 4])
    rewrite(tmp_path, lambda manifest: manifest | {"controls": [manifest["controls"][0] | {"rhs": name}]})
    assert load(tmp_path).rhs[0].tolist() == [3, 4]


@pytest.mark.parametrize("name", [".DS_Store", "._A_0.mtx", "Thumbs.db", "Desktop.ini", "lost+found", ".gitkeep"])
def test_a_folder_with_only_litter_is_empty(tmp_path, name):
    (folder := tmp_path / "bundle").mkdir()
    (folder / name).write_text("kept")
    for value in (1, 2):
        assert load(export(equation(value), folder)).rhs[0][0] == value
        assert (folder / name).read_text() == "kept"


def refusing(error):
    def refuse(*_, **__):
        raise error

    return refuse


def test_replacing_on_windows_while_a_scanner_has_the_files_open(tmp_path, monkeypatch):
    folder, rename, tried = export(equation(1), tmp_path / "bundle"), Path.rename, set()

    def reluctant(source, destination):
        if source not in tried or destination.exists():
            tried.add(source)
            raise PermissionError(errno.EACCES, "Access is denied")
        return rename(source, destination)

    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(Path, "is_mount", refusing(NotImplementedError()))
        patch.setattr(Path, "rename", reluctant)
        export(equation(2), folder)
    assert (load(folder).rhs[0][0], os.listdir(tmp_path)) == (2, ["bundle"])


def test_replacing_on_a_drive_with_no_modes_links_or_fsync(tmp_path, monkeypatch):
    folder = export(equation(1), tmp_path / "bundle")
    (folder / "notes").write_text("mine")
    for owner, name in [(shutil, "copymode"), (os, "link"), (os, "fsync")]:
        monkeypatch.setattr(owner, name, refusing(OSError(errno.ENOTSUP, "Operation not supported")))
    assert (load(export(equation(2), folder)).rhs[0][0], (folder / "notes").read_text()) == (2, "mine")


def test_a_mount_point_is_not_replaced_but_a_lost_working_directory_does_no_harm(tmp_path, monkeypatch):
    folder = export(equation(1), tmp_path / "bundle")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "cwd", refusing(FileNotFoundError()))
        export(equation(2), folder)
    monkeypatch.setattr(os.path, "ismount", lambda path: path == folder)
    with pytest.raises(FormatError, match="mount point"):
        export(equation(3), folder)
    assert load(folder).rhs[0][0] == 2


@pytest.mark.parametrize("exists", [False, True])
def test_several_writers_take_turns_without_flock(tmp_path, monkeypatch, exists):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    if exists:
        (tmp_path / "bundle").mkdir()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda k: export(Bellman([[[k]]], [[k]]), tmp_path / "bundle"), range(1, 9)))
    loaded = load(tmp_path / "bundle")
    assert loaded.matrices[0][0, 0] == loaded.rhs[0][0]
    assert os.listdir(tmp_path) == ["bundle"]


def test_a_slow_writer_keeps_its_turn_and_a_killed_one_loses_it(tmp_path, monkeypatch):
    monkeypatch.setattr(_turns, "_PATIENCE", 0.4)
    with ThreadPoolExecutor(1) as pool, in_turn(tmp_path / "bundle"):
        (lock,) = tmp_path.iterdir()
        waiting = pool.submit(export, equation(1), tmp_path / "bundle")
        time.sleep(0.7)
        assert not waiting.done()
    lock.mkdir()
    assert load(export(equation(2), tmp_path / "bundle")).rhs[0][0] == 2
    assert os.listdir(tmp_path) == ["bundle"]


def test_matrix_market_starts_no_threads_where_there_is_one(tmp_path, monkeypatch):
    from scipy.io import _fast_matrix_market as market

    counts, opening = [], market._fmm_core.open_write_stream
    monkeypatch.setattr(market._fmm_core, "open_write_stream", lambda *args: counts.append(args[2]) or opening(*args))
    for threads in ("1", "2"):
        monkeypatch.setenv("IPDE_NUM_THREADS", threads)
        export(equation(1), tmp_path / threads)
    assert counts == [1, 1, 0, 0]  # 0 lets SciPy choose
