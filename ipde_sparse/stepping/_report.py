"""From policy iteration's flat outcome to the arrays of a `Solution`."""

from typing import Any

import numpy as np

from .._types import Flags
from ..assembly import Scheme
from ..engine import Outcome, settle
from ..engine.policy import Equation, Family, improve


def fields_of(scheme: Scheme, equation: Equation, outcome: Outcome, t: float, tol: float) -> dict[str, Any]:
    """The arrays and the bound of a `Solution`, from policy iteration's flat outcome."""
    values, policy, stopped, bound = settle(equation, outcome, tol)
    partition, held, controls = scheme.partition, scheme.held(t), len(scheme.matrices)
    here = held.imposed(partition.local(values))
    values = partition.gather(here)
    stopped = stopped.reshape(scheme.shape)
    if held.lower is not None or held.upper is not None:
        touching = partition.gather((here == held.lower) | (here == held.upper)) & ~partition.gather(scheme.free(t))
        _extend_to_edges(stopped, touching.reshape(scheme.shape), len(scheme.grid.axes))
    switch = None
    if equation.family.instant:
        switch = np.where((policy >= controls) & ~stopped.ravel(), policy - controls, -1).reshape(scheme.shape)
        staying = equation._replace(family=Family(equation.family.generators[:controls], partition))
        policy = partition.gather(improve(staying, values, None, np.inf, np.inf).policy)
    return {
        "values": values.reshape(scheme.shape),
        "policy": policy.reshape(scheme.shape),
        "stopped": stopped,
        "switch": switch,
        "intervention": np.full(scheme.shape, -1),
        "error_bound": bound,
        "grid": scheme.grid,
        "_free": partition.gather(scheme.free(t)).reshape(scheme.shape),
        "_names": scheme.layout.names[:controls],
    }


def _extend_to_edges(stopped: Flags, touching: Flags, dim: int) -> None:
    """An edge node whose given value is the obstacle has no say of its own, so it follows its neighbour."""
    for axis in range(-dim, 0):
        flags, ties = stopped.swapaxes(0, axis), touching.swapaxes(0, axis)
        flags[[0, -1]] |= ties[[0, -1]] & flags[[1, -2]]
