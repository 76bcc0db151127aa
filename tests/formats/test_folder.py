import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ipde_sparse.engine._bellman import Bellman
from ipde_sparse.errors import FormatError
from ipde_sparse.formats import _folder, export, load


def equation(value, controls=1):
    return Bellman([np.eye(2)] * controls, [[value, value]] * controls)


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(params=["exchange", "two renames"])
def either_swap(request, monkeypatch):
    if request.param == "two renames":
        monkeypatch.setattr(_folder, "_exchange", lambda *_: False)


@pytest.mark.usefixtures("either_swap")
def test_replacing_drops_the_old_files_and_keeps_the_users(tmp_path):
    folder = export(equation(1, controls=2), tmp_path / "deep" / "bundle")
    (folder / "runs").mkdir()
    for name in ("notes.txt", "runs/log"):
        (folder / name).write_text(name)
    (folder / "link").symlink_to("nowhere")
    export(equation(2), folder, format="npz")
    assert load(folder).rhs[0].tolist() == [2, 2]
    assert sorted(os.listdir(folder)) == ["A_0.npz", "b_0.npz", "link", "manifest.json", "notes.txt", "runs"]
    assert [(folder / name).read_text() for name in ("notes.txt", "runs/log")] == ["notes.txt", "runs/log"]
    assert os.listdir(folder.parent) == ["bundle"]


@pytest.mark.parametrize(
    "files", [{"thesis.tex": "x"}, {"manifest.json": '{"version": 1, "files": []}'}, {"A_0.mtx": "x"}]
)
def test_what_is_no_bundle_is_left_alone(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    before = snapshot(tmp_path)
    for target in (tmp_path, tmp_path / name, tmp_path / name / "below"):
        with pytest.raises(FormatError):
            export(equation(1), target)
    assert snapshot(tmp_path) == before


def test_a_users_file_with_a_name_that_is_needed_stops_the_export(tmp_path):
    folder = export(equation(1), tmp_path / "bundle")
    (folder / "A_1.mtx").write_text("mine")
    before = snapshot(tmp_path)
    with pytest.raises(FormatError, match="A_1.mtx"):
        export(equation(2, controls=2), folder)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("state", ["missing", "empty", "bundle"])
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
@pytest.mark.parametrize(("owner", "step"), [(os, "fsync"), (Path, "rename")])
def test_a_failure_at_any_step_changes_nothing(tmp_path, monkeypatch, state, failure, owner, step):
    folder = tmp_path / "bundle"
    if state == "empty":
        folder.mkdir()
    elif state == "bundle":
        export(equation(1), folder)
    before, original = snapshot(tmp_path), getattr(owner, step)
    monkeypatch.setattr(_folder, "_exchange", lambda *_: False)
    for failing in range(10):
        calls = iter(range(99))

        def faulty(*arguments, calls=calls, failing=failing):
            if next(calls) == failing:
                raise failure
            return original(*arguments)

        monkeypatch.setattr(owner, step, faulty)
        try:
            export(equation(2), folder)
            break
        except (KeyboardInterrupt, FormatError):
            assert snapshot(tmp_path) == before
    assert failing > 0
    assert load(folder).rhs[0].tolist() == [2, 2]


def test_a_process_that_dies_leaves_the_old_bundle(tmp_path):
    folder = export(equation(1), tmp_path / "bundle")
    script = """
import os, sys
from ipde_sparse.formats._folder import replacing
with replacing(sys.argv[1]) as staging:
    (staging / "b_0.mtx").write_text("half")
    os._exit(9)
"""
    assert subprocess.run([sys.executable, "-c", script, folder]).returncode == 9
    assert load(folder).rhs[0].tolist() == [1, 1]


def test_a_link_to_a_bundle_stays_a_link(tmp_path):
    (tmp_path / "link").symlink_to(export(equation(1), tmp_path / "bundle"))
    export(equation(2), tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert load(tmp_path / "bundle").rhs[0].tolist() == [2, 2]


def test_the_working_directory_is_filled_but_never_swapped_away(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export(equation(1), ".")
    with pytest.raises(FormatError, match="working directory"):
        export(equation(2), ".")
    assert load(".").rhs[0].tolist() == [1, 1]
