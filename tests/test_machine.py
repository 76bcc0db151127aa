"""Full disks, damaged caches, terminals, batch systems and their memory limits."""

import ctypes
import importlib.util
import io
import json
import os
import sys
from types import SimpleNamespace

import pytest
from numba.core import caching, event

from ipde_sparse import cli
from ipde_sparse.errors import SizeError
from ipde_sparse.parallel import _memory, _numba, limit, require

KERNELS = """
from ipde_sparse.parallel import kernel

@kernel
def inner(x):
    return {factor} * x

@kernel
def outer(x):
    return inner(x) + 1
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import two kernels anew, as a new process would; give outer(10) and whether it had to be compiled."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "loops.py"

    def run(factor=2):
        if not source.exists() or source.read_text() != KERNELS.format(factor=factor):
            source.write_text(KERNELS.format(factor=factor))
        spec = importlib.util.spec_from_file_location("loops", source)
        monkeypatch.setitem(sys.modules, "loops", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.outer(10), bool(module.outer.stats.cache_misses)

    return run


DAMAGE = {
    "emptied": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "zeroed inside": lambda content: content[:200] + bytes(len(content[200:900])) + content[900:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_passed_over_and_mended(run, tmp_path, suffix, damage):
    run()
    files = list(tmp_path.rglob(f"*.{suffix}"))
    assert len(files) == 2
    for file in files:
        file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [run(), run()] == [(21, True), (21, False)]


@pytest.mark.parametrize("size", [0, 4000])  # no room at all; room for the index but not for the code
def test_a_cache_that_cannot_be_written_never_serves_older_code(run, tmp_path, size):
    resource = pytest.importorskip("resource")
    run(factor=2)
    (tmp_path / "loops.py").write_text(KERNELS.format(factor=30))
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        found = run(factor=30)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [found, run(factor=30)] == [(301, True), (301, True)]


def test_no_folder_for_the_cache(run, monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    assert [run(), run()] == [(21, True), (21, True)]


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_is_told_once_of_compiling_and_never_of_loading(run, monkeypatch, terminal):
    run()
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    stream.isatty = lambda: terminal
    with event.install_listener("numba:compile", _numba._Notice()):
        assert run() == (21, False)
        assert _numba.numba.njit(lambda: 1)() == 1  # the user's own
        assert stream.getvalue() == ""
        assert run(factor=30) == (301, True)
    assert stream.getvalue().count("compiling") == terminal


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lay out /proc and /sys of a machine with 64 GB."""
    monkeypatch.delenv("IPDE_MEMORY_GB", raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 64 * 10**6, "SC_PAGE_SIZE": 1000}.get, raising=False)
    monkeypatch.setattr(_memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(
        _memory, "_GROUPS", {key: (file, f"{tmp_path}{mount}") for key, (file, mount) in _memory._GROUPS.items()}
    )
    monkeypatch.setattr(_memory, "_installed", _memory._installed.__wrapped__)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n".replace("ROOT", str(tmp_path)))

    return lay_out


GROUPS = {
    "version 2, on an ancestor": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0",
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
        "sys/fs/cgroup/slurm/job_7/memory.max": 4 * 10**9,
        "sys/fs/cgroup/slurm/job_8/memory.max": 10**9,
        "sys/fs/cgroup/slurm/memory.max": 8 * 10**9,
    },
    "version 1, beside other controllers": {
        "proc/self/cgroup": "5:cpu:/other\n4:hugetlb,memory:/slurm/job:7\n1:name=systemd:/other\n0::/",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 2**63 - 4096,
        "sys/fs/cgroup/memory/other/memory.limit_in_bytes": 10**9,
        "sys/fs/cgroup/memory/slurm/job:7/memory.limit_in_bytes": 4 * 10**9,
    },
    "a container that sees its own group as the root": {
        "proc/self/cgroup": "4:memory:/docker/abc",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 4 * 10**9,
    },
    "a part of the tree, mounted elsewhere": {
        "proc/self/cgroup": "0::/docker/abc/service",
        "proc/self/mountinfo": "42 32 0:39 /docker/abc ROOT/groups rw,relatime shared:4 - cgroup2 cgroup2 rw",
        "groups/service/memory.max": 4 * 10**9,
    },
}


@pytest.mark.skipif(sys.platform == "win32", reason="a colon in a folder's name")
@pytest.mark.parametrize("name", GROUPS)
def test_the_limit_of_a_nested_control_group_is_seen(machine, name):
    assert limit() == 48e9
    machine(GROUPS[name])
    with pytest.raises(SizeError, match="limit here is 3 GB"):
        require(3.1e9, "It", "")


@pytest.mark.parametrize(("platform", "expected"), [("win32", 6e9), ("darwin", 3e9), ("linux", 768e6), ("wasi", 12e9)])
def test_memory_is_found_without_sysconf(machine, monkeypatch, platform, expected):
    def status(pointer):
        assert ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint32))[0] == 64
        ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint64))[1] = 8 * 10**9

    def sysctl(name, out, *_):
        out[0] = {b"hw.memsize": 4 * 10**9}[name]

    machine({"proc/meminfo": "MemTotal:   1000000 kB"} if platform == "linux" else {})
    with monkeypatch.context() as patch:
        patch.delattr(os, "sysconf")
        patch.setattr(sys, "platform", platform)
        patch.setattr(ctypes, "windll", SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status)), False)
        patch.setattr(ctypes, "CDLL", lambda _: SimpleNamespace(sysctlbyname=sysctl))
        found = limit()
    assert found == expected


@pytest.mark.parametrize("variable", ["SLURM_STEP_NUM_TASKS", "PMI_SIZE"])
def test_only_ranks_that_run_mpi_leave_a_fault_uncaught(monkeypatch, capsys, variable):
    monkeypatch.setenv(variable, "4")
    monkeypatch.setitem(cli._COMMANDS, "list", lambda *_: 1 / 0)
    assert cli.main(["list", "--json"]) == 70
    assert json.loads(capsys.readouterr().out)["status"] == 70

    running = SimpleNamespace(isInitialized=lambda: True, isFinalized=lambda: False)
    monkeypatch.setitem(sys.modules, "petsc4py.PETSc", SimpleNamespace(Sys=running, COMM_WORLD=SimpleNamespace(size=4)))
    with pytest.raises(ZeroDivisionError):
        cli.main(["list", "--json"])
