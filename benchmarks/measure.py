"""Timing, peak memory and tables."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np


def fastest(work, budget=4.0, most=25):
    """The result and the least time of repeated runs; a run longer than `budget` seconds is not repeated."""
    times = []
    while sum(times) < budget and len(times) < most:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return result, min(times)


def memory(field="VmHWM"):
    """This process's peak (or, for VmRSS, present) resident memory in bytes. Linux only."""
    return 1024 * int(Path("/proc/self/status").read_text().split(field + ":")[1].split()[0])


def alone(function, *args, **environment):
    """Call `function` in a fresh process, with some environment variables set."""
    saved = dict(os.environ)
    os.environ.update(environment)
    try:
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, *args).result()
    finally:
        os.environ.clear()
        os.environ.update(saved)


def agree(ours, theirs, tolerance=1e-7):
    gap = np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max()
    if not gap <= tolerance:
        raise SystemExit(f"The answers differ by {gap:.1e} of their size, so their times cannot be compared.")


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def table(title, header, rows):
    """Print a Markdown table, each row as it arrives."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
