"""Time and peak memory per rank of one 3-D Bellman problem on PETSc, for several numbers of ranks.

    python benchmarks/ranks.py [--nodes 128] [--ranks 1 2] [--jumps]

Each rank has one thread. Memory is the process's peak resident set, with Python and its libraries. The exact
solution is the product of three sines, so the error column checks the answer too.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import ipde_sparse as ipde
from ipde_sparse import levy

JUMP = 0.25


def exact(x, y, z):
    return np.sin(np.pi * x) * np.sin(np.pi * y) * np.sin(np.pi * z)


def problem(jumps):
    """Two controls, each with a source that makes it optimal for `exact` in half of the cube, at a cost elsewhere."""

    def control(diffusion, drift, side):
        def source(x, y, z):
            slope = np.pi * np.cos(np.pi * x) * np.sin(np.pi * y) * np.sin(np.pi * z)
            rate = 1 + 3 * np.pi**2 * diffusion + jumps * 2 * (1 - np.cos(np.pi * JUMP))
            return rate * exact(x, y, z) - drift * slope + 5 * np.maximum(side * (x + y + z - 1.5), 0)

        both_ways = ipde.Jumps(levy.Atoms([-JUMP, JUMP], [1, 1]), axis=0) if jumps else None
        return ipde.Control(diffusion=diffusion, drift=[drift, 0, 0], discount=1, source=source, jumps=both_ways)

    return ipde.Problem([control(0.1, 0.5, 1), control(0.3, -0.5, -1)], boundary=exact)


def measure(nodes, jumps, folder):
    """What one rank does."""
    small, line = np.linspace(0, 1, 12), np.linspace(0, 1, nodes)
    ipde.solve_stationary(problem(jumps), ipde.Grid(small, small, small), linear_solver="petsc")  # loads the kernels
    solution = ipde.solve_stationary(problem(jumps), ipde.Grid(line, line, line), linear_solver="petsc", progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    error = np.abs(solution.values - exact(*np.ix_(line, line, line))).max()
    (folder / f"{os.getpid()}.json").write_text(json.dumps({**vars(solution.stats), "peak": peak, "error": error}))


def launch(ranks):
    with TemporaryDirectory() as folder:
        subprocess.run(
            ["mpiexec", "-n", str(ranks), sys.executable, __file__, *sys.argv[1:], "--into", folder],
            env={**os.environ, "IPDE_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            check=True,
        )
        return [json.loads(path.read_text()) for path in Path(folder).iterdir()]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--nodes", type=int, default=128, help="along each axis")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--jumps", action="store_true", help="add convolution jumps along the first axis")
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.into:
        return measure(arguments.nodes, arguments.jumps, arguments.into)
    print(f"{arguments.nodes}³ = {arguments.nodes**3:,} unknowns\n")
    print("| Ranks | Seconds | Peak MB per rank | Of the first row | Policies | Krylov iterations | Setups | Error |")
    print("|---|---|---|---|---|---|---|---|")
    first = None
    for ranks in arguments.ranks:
        reports = launch(ranks)
        worst = {name: max(report[name] for report in reports) for name in reports[0]}
        first = first or worst["peak"]
        print(
            f"| {ranks} | {worst['seconds']:.1f} | {worst['peak'] / 1e6:,.0f} | {worst['peak'] / first:.0%} "
            f"| {worst['policy_iterations']} | {worst['linear_iterations']} | {worst['setups']} "
            f"| {worst['error']:.1e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
