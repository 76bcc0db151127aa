"""The commands ``list`` and ``export``."""

import shutil
import sys
import textwrap
from argparse import Namespace
from typing import Any

from .. import gallery
from .._types import Floats
from ..accuracy import step_count
from ..assembly import assemble
from ..formats import export, export_operators
from ..stepping import Theta
from ._console import Console, Status, counted


def example_of(arguments: Namespace) -> gallery.Example:
    return gallery.get(arguments.problem, nodes=arguments.nodes, steps=arguments.steps)


def describe(example: gallery.Example) -> dict[str, Any]:
    return {
        "name": example.name,
        "summary": example.summary,
        "nodes": example.grid.shape,
        "horizon": example.horizon,
        "steps": step_count(example.steps),
        "at": example.at,
        "reference": example.reference,
        "source": example.source,
    }


def run_list(arguments: Namespace, console: Console) -> Status:
    examples = [gallery.get(name) for name in gallery.names()]
    indent = 2 + max(len(example.name) for example in examples)
    lines = [f"{example.name:{indent}}{example.summary}" for example in examples]
    if sys.stdout is not None and sys.stdout.isatty():  # in a pipe, a problem keeps to one line
        width = max(shutil.get_terminal_size().columns, indent + 30)
        lines = [textwrap.fill(line, width, subsequent_indent=" " * indent) for line in lines]
    console.answer([describe(example) for example in examples], lines)
    return Status.FINE


def _chosen(example: gallery.Example, dt: float | None, order: int) -> dict[str, Floats]:
    """The best values of the continuous variables in the exported equation; only with those fixed is it matrices."""
    problems = getattr(example.problem, "problems", [example.problem])
    if not any(getattr(part, "choose", None) for one in problems for part in (*one.controls, *one.interventions)):
        return {}
    first_step = {} if dt is None else {"horizon": dt, "steps": 1, "stepping": Theta()}
    return example.solve(order=order, **first_step).chosen


def run_export(arguments: Namespace, console: Console) -> Status:
    example = example_of(arguments)
    dt = None if example.horizon is None else example.horizon / step_count(example.steps)
    order = arguments.order or example.options.get("order", 2)
    system = assemble(example.problem, example.grid, t=dt or 0, order=order, chosen=_chosen(example, dt, order))
    options = {"format": arguments.format, "toeplitz": arguments.toeplitz}
    if arguments.operators:
        what, folder = "the operators L_h and J_h", export_operators(system, arguments.folder, **options)
    elif dt is None:
        what, folder = "the stationary equation", export(system.stationary(), arguments.folder, **options)
    else:
        bellman = system.step(system._scheme.initial(), dt)
        what, folder = f"the first implicit step (dt = {dt:g})", export(bellman, arguments.folder, **options)
    rows, controls = system._scheme.partition.size, len(system._scheme.controls)
    record = {"name": example.name, "folder": str(folder), "format": arguments.format}
    console.answer(
        {**record, "rows": rows, "controls": controls, "dt": dt},
        [f"Wrote {what} of {example.name} to {folder}: {counted(rows, 'row')}, {counted(controls, 'control')}."],
    )
    return Status.FINE
