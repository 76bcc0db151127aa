import inspect
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ipde_sparse import Control, Grid, Problem, levy, solve
from ipde_sparse.parallel import _threads, over_rows, thread_count


def values(_=None):
    """Large enough to be cut into blocks for threads."""
    jumps = levy.Merton(1, [0, 0], cov=0.01 * np.eye(2))
    problem = Problem([Control(volatility=s, jumps=jumps) for s in (0.2, 0.4)], initial=lambda x, y: np.cos(3 * x + y))
    side = np.linspace(-1, 1, 260)
    return solve(problem, Grid(side, side), 0.01, 1, linear_solver="amg").values


@pytest.fixture(scope="module")
def expected():
    return values()


@pytest.mark.parametrize("threads", ["1", "3"])
def test_the_thread_count_changes_nothing(monkeypatch, expected, threads):
    monkeypatch.setenv("IPDE_NUM_THREADS", threads)
    np.testing.assert_allclose(values(), expected, rtol=0, atol=1e-13)


def test_solves_run_side_by_side_in_threads(expected):
    with ThreadPoolExecutor(3) as pool:
        assert all(np.array_equal(found, expected) for found in pool.map(values, range(3)))


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_solves_run_in_workers_forked_after_a_threaded_solve(expected):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert all(np.array_equal(found, expected) for found in pool.map_async(values, range(2)).get(timeout=120))


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_stops_a_long_solve():
    script = """
import signal, numpy as np, ipde_sparse as ipde
signal.signal(signal.SIGINT, signal.default_int_handler)
side = np.linspace(-1, 1, 300)
problem = ipde.Problem(ipde.Control(volatility=1), initial=lambda x, y: np.cos(3 * x + y))
ipde.solve(problem, ipde.Grid(side, side), 1, 1, linear_solver="amg")
print("warm", flush=True)
ipde.solve(problem, ipde.Grid(side, side), 1, 10**5, linear_solver="amg")
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline().strip() == b"warm"
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_a_solve_outlives_the_main_thread(expected):
    script = f"""
import atexit, threading
import numpy as np
from ipde_sparse import Control, Grid, Problem, levy, solve
{inspect.getsource(values)}
atexit.register(lambda: print(values().sum()))
threading.Thread(target=lambda: (threading.main_thread().join(), print(values().sum()))).start()
"""
    variables = os.environ | {"IPDE_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=variables)
    assert done.stderr == ""
    assert list(map(float, done.stdout.split())) == pytest.approx([expected.sum()] * 2)


def test_a_solve_needs_no_thread(monkeypatch, expected):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setenv("IPDE_NUM_THREADS", "3")
    monkeypatch.setattr(_threads, "_workers", [])
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert thread_count() == 1
    np.testing.assert_allclose(values(), expected, rtol=0, atol=1e-13)


def test_an_error_in_another_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setenv("IPDE_NUM_THREADS", "2")
    begun = threading.Event()

    def work(first, last):
        if first == 0:
            assert begun.wait(60)
        elif last == 10**6:
            begun.set()
            time.sleep(0.05)
            raise IndexError("late")

    with pytest.raises(IndexError, match="late"):
        over_rows(work, 10**6)


INTERRUPTED = """
import signal
import numpy as np
import ipde_sparse as ipde

losses = ipde.Jumps(ipde.levy.Atoms([-0.3], [1]), size=lambda x, z, p: p * z)
insurer = ipde.Control(drift=lambda x, p: p, jumps=losses, source=np.cos, discount=1, choose={"p": (0, 1)})
solve = lambda: ipde.solve_stationary(ipde.Problem(insurer), ipde.Grid(np.linspace(0, 9, 401)))
solve()
signal.signal(signal.SIGALRM, signal.default_int_handler)
for count in range(150):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.002 + 0.0001 * count)
        while True:
            solve()
    except KeyboardInterrupt:
        print(".", end="")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="uses a timer's signal")
def test_ctrl_c_inside_a_kernel_is_a_keyboard_interrupt():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout) == (0, "." * 150), done.stderr
