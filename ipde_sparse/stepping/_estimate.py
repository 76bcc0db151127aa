"""The limit of values on meshes h, h/2, h/4, …, and a cautious bound on its error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    value: float
    error: float
    order: float | None
    steady: bool


def observed_order(values: Sequence[float], noise: Sequence[float]) -> float | None:
    if len(values) < 3:
        return None
    before, last = np.diff(values[-3:])
    if abs(before) <= noise[-3] + noise[-2] or abs(last) <= noise[-2] + noise[-1] or (before > 0) != (last > 0):
        return None
    return math.log2(before / last)


def estimate(values: Sequence[float], noise: Sequence[float]) -> Estimate:
    changes = np.abs(np.diff(values))
    error = 3 * float(changes[-2:].max()) if changes.size else math.inf
    return Estimate(values[-1], error + noise[-1], observed_order(values, noise), False)
