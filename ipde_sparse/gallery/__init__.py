"""Named problems, most with a known answer: to try the library, to test a change, or to copy from."""

import difflib
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..accuracy import with_counts, with_steps
from ..errors import ProblemError
from ..stepping import stated_times
from . import _control, _moves, _one_asset, _two_factors
from ._example import Example

__all__ = ["Example", "get", "names"]

_ENTRIES = _one_asset.ENTRIES | _two_factors.ENTRIES | _control.ENTRIES | _moves.ENTRIES


def names() -> list[str]:
    """The names that `get` accepts.

    Examples
    --------
    >>> names()[:2]
    ['uncertain-merton', 'merton-put']
    """
    return list(_ENTRIES)


def get(name: str, *, nodes: int | Sequence[int] | None = None, steps: int | ArrayLike | None = None) -> Example:
    """The example called `name`, at its own resolution or another.

    Parameters
    ----------
    name : str
        One of `names`.
    nodes : int or sequence of int, optional
        One count for all axes, or one for each. The box and the grading stay as they are.
    steps : int or array_like, optional
        A count, graded like the example's own steps, or the times from 0 to the horizon.

    Examples
    --------
    >>> get("heston-call", nodes=(81, 41), steps=20).grid.shape
    (81, 41)
    """
    if not isinstance(name, str) or name not in _ENTRIES:
        text = str(name).lower().replace("_", "-")
        near = [known for known in _ENTRIES if text and text in known] or difflib.get_close_matches(text, _ENTRIES)
        advice = f"Did you mean {' or '.join(map(repr, near))}?" if near else f"It has {', '.join(_ENTRIES)}."
        raise ProblemError(f"The gallery has no problem called {name!r}. {advice}")
    example = replace(_ENTRIES[name](), name=name)
    if nodes is not None:
        example = replace(example, grid=with_counts(example.grid, _counts(nodes, example)))
    if steps is not None:
        if example.horizon is None:
            raise ProblemError(f"{name} is stationary, so it takes no steps; leave them out.")
        times = stated_times(example.horizon, steps)
        example = replace(example, steps=times if np.ndim(steps) else with_steps(example.steps, times.size - 1))
    return example


def _counts(nodes: Any, example: Example) -> list[int]:
    dim = len(example.grid.axes)
    counts = list(nodes) if np.iterable(nodes) else [nodes]
    if len(counts) not in (1, dim) or not all(isinstance(n, numbers.Integral) and int(n) >= 3 for n in counts):
        each = f", or one for each of the {dim} axes of {example.name}" if dim > 1 else ""
        raise ProblemError(f"nodes is {nodes!r}; give one whole number of at least 3{each}.")
    return [int(count) for count in counts] * (dim // len(counts))
