"""A solution's arrays as an xarray `Dataset`, with only such attributes as netCDF can hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..model import Grid
from ..plotting import axis_labels


def dataset(grid: Grid, levels: Sequence[dict[str, Any]], names: dict[str, list[str]], labels: Any) -> Any:
    """`levels` are the named arrays at each time, in order, and `names` those that go with an array of indices."""
    try:
        import xarray
    except ImportError as error:
        raise ProblemError(
            f"to_xarray needs xarray (the 'xarray' extra), which cannot be imported: {error}. Run `pip install xarray`."
        ) from None
    last, space = levels[-1], axis_labels(labels, len(grid.axes))
    shape = last["values"].shape
    coordinates: dict[str, Any] = {"time": [level["time"] for level in levels]} if "time" in last else {}
    if len(shape) > len(space):
        coordinates["regime"] = np.arange(shape[0])
    variables = {}
    for name in last:
        if name in ("values", "policy", "stopped", "switch", "intervention") or name.startswith("chosen_"):
            stack = np.stack([level.get(name, np.full(shape, np.nan)) for level in levels])
            attributes = {"names": ", ".join(names[name])} if names.get(name) else {}
            # `values` is a method of a Dataset.
            key = "value" if name == "values" else name
            variables[key] = ([*coordinates, *space], stack if "time" in last else stack[0], attributes)
    if len({*coordinates, *variables, *space}) < len(coordinates) + len(variables) + len(space):
        raise ProblemError(f"labels is {labels!r}; they must differ, also from {', '.join(coordinates | variables)}.")
    facts = {name: last[name] for name in ("error_bound", "average") if name in last}
    coordinates |= dict(zip(space, grid.axes, strict=True))
    result = xarray.Dataset(variables, coordinates, facts | {"monotone": int(last["monotone"])})
    return result.squeeze("time") if "time" in last and len(levels) == 1 else result
