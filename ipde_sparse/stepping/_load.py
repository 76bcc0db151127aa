"""A `Solution` from its file."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..engine import Stats
from ..errors import FormatError, ProblemError
from ..formats import read_result
from ..model import Grid
from ._solution import Solution


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Read what `Solution.save` or the command line's ``--output`` wrote. Nothing is unpickled.

    Only ``.npz`` holds everything. Where a file does not tell, `time` is None, `error_bound` is infinite, `monotone`
    is False, `stats` are zero and no axis is periodic.

    Raises
    ------
    FormatError, SizeError
        With the file's name and the cause.

    Examples
    --------
    >>> import tempfile
    >>> from ipde_sparse import Control, Problem, solve_stationary
    >>> solution = solve_stationary(Problem(Control(diffusion=1, source=1), boundary=0), Grid(np.linspace(-1, 1, 11)))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     solution.save(f"{folder}/exit.npz")
    ...     round(load_solution(f"{folder}/exit.npz")(0.5), 6)
    0.375
    """
    lines, last, saved = read_result(Path(path))
    try:
        grid = Grid(*lines, periodic=last.get("periodic", False))
    except ProblemError as error:
        raise FormatError(f"Cannot read {path}: its axes make no grid. {error}") from None

    def solution(arrays: dict[str, Any], earlier: dict[float, Solution]) -> Solution:
        *counts, seconds = arrays.get("stats", [0.0] * 4)
        policies, iterations, setups = map(int, counts)
        return Solution(
            **{name: arrays[name] for name in ("values", "policy", "stopped")},
            switch=arrays.get("switch"),
            time=arrays.get("time"),
            average=arrays.get("average"),
            chosen={name[len("chosen_") :]: array for name, array in arrays.items() if name.startswith("chosen_")},
            intervention=arrays.get("intervention", np.full(arrays["values"].shape, -1)),
            monotone=arrays.get("monotone", False),
            error_bound=arrays.get("error_bound", math.inf),
            stats=Stats(policies, iterations, setups, seconds),
            grid=grid,
            _names=tuple(name or None for name in last.get("control_names", ())),
            _intervention_names=tuple(name or None for name in last.get("intervention_names", ())),
            _rate=arrays.get("rate"),
            _free=arrays.get("free"),
            _saved=earlier,
        )

    return solution(last, {level["time"]: solution(level, {}) for level in saved})
