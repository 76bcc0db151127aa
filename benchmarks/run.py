"""Print the tables of docs/performance.md: `python benchmarks/run.py [SECTION ...]`. Needs the `bench` extra."""

import argparse
import itertools
import os
import platform
from importlib.metadata import version

import by_hand
import costs
import free_boundaries
import graded
import income
import peers
import pricers
from measure import table

RATIOS = ["Work", "Peer", "Ours", "Peer's", "Ratio"]
SECTIONS = {
    "peers": (
        "Large solves",
        RATIOS,
        lambda: itertools.chain(peers.rows(), costs.threads()),
    ),
    "everyday": ("Everyday problems", RATIOS, lambda: itertools.chain(pricers.rows(), by_hand.rows(), income.rows())),
    "graded": ("Graded and proportional jumps", RATIOS, graded.rows),
    "boundaries": ("Free boundaries", ["Work", "Time", "Ratio", "Policies"], free_boundaries.rows),
    "growth": ("Ten times the size", ["Assembly and one step", "Time", "Ratio", "Memory", "Ratio"], costs.growth),
    "solvers": (
        "Work units and the choice of solver",
        ["One equation", "Policies / iterations", "Work units", "auto", "amg", "direct", "auto over best"],
        costs.solvers,
    ),
    "iterations": (
        "Iterations and memory",
        ["Problem", "Nodes, doubling", "Longest linear solve on each grid", "Peak memory"],
        costs.iterations,
    ),
    "starting": ("Starting up", ["Command", "Time"], costs.starting),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; default all")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pyamg", "numba", "QuantLib"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {libraries}")
    for name in chosen:
        title, header, rows = SECTIONS[name]
        table(title, header, rows())
