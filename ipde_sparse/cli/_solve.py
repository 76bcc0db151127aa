"""The command ``solve``. All that can be refused is refused before the work starts."""

import os
from argparse import Namespace
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from .. import gallery
from ..accuracy import Convergence
from ..engine import Bellman, HowardResult, Layout, howard
from ..engine.solvers import make_solver, team_of
from ..errors import ProblemError
from ..formats import RESULT_FORMATS, Target, load, write_result
from ..model import Grid, describe_point
from ..plotting import draw_convergence, draw_solution, require_matplotlib
from ..stepping import Solution, interpolate
from ._check import bundle_folder
from ._console import Console, Status, counted
from ._gallery import describe, example_of

_Answer = tuple[dict[str, Any], Solution | HowardResult, Convergence | None]  # what is printed, written and drawn


def run(arguments: Namespace, console: Console) -> Status:
    team = team_of(make_solver(arguments.linear_solver or "auto"))
    console.speaks = team.rank == 0
    output = plot = bellman = None
    with team.together():  # files can fail in one rank alone
        if arguments.levels is not None and not arguments.converge:
            raise ProblemError("--levels counts the grids of --converge; give both or neither.")
        if console.speaks and arguments.output is not None:
            output = Target(arguments.output, "--output", RESULT_FORMATS, arguments.force)
        if console.speaks and arguments.plot is not None:
            plot = Target(arguments.plot, "--plot", ("png", "pdf", "svg"), arguments.force)
            require_matplotlib()
        if _is_path(arguments.problem):
            if extra := list(_given(arguments, "nodes", "steps", "order", "converge")):
                raise ProblemError(f"A bundle is already discrete, so --{extra[0]} does not apply; leave it out.")
            bellman = load(bundle_folder(arguments.problem))
    record, result, study = _solve_example(arguments) if bellman is None else _solve_bundle(bellman, arguments)
    record |= {"error_bound": result.error_bound, "stats": asdict(result.stats)}
    try:
        if output and isinstance(result, Solution):
            result._write(output)
        elif output:
            write_result(output, {"values": result.values, "policy": result.policy, "stopped": result.stopped})
        if plot:
            figure = draw_convergence(study._refinement(), detached=True) if study else _picture(result, record["at"])
            with plot.open() as stream:
                figure.savefig(stream, format=plot.format, dpi=150)
    finally:  # a full disk must not cost the answer too
        console.answer(record, _lines(record, study))
    if study is not None and not study.converged:
        aim = "an error estimate" if arguments.tol is None else f"an error of {arguments.tol:g}"
        message = f"{counted(len(study.rows), 'level')} did not give {aim}. Raise --levels, --nodes or --steps."
        return console.fail(Status.NOT_CONVERGED, message)
    return Status.FINE


def _is_path(word: str) -> bool:
    """A gallery name wins over a folder of that name, which ./NAME reaches."""
    return word not in gallery.names() and (os.path.lexists(word) or "/" in word or os.sep in word)


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None and value is not False}


def _check_point(point: tuple[float, ...], grid: Grid) -> None:
    if len(point) != len(grid.axes):
        raise ProblemError(f"--at has {counted(len(point), 'coordinate')}; this grid needs {len(grid.axes)}.")
    interpolate(grid, np.broadcast_to(0.0, grid.shape), [np.asarray(x) for x in point])


def _solve_example(arguments: Namespace) -> _Answer:
    example = example_of(arguments)
    if arguments.at is not None and arguments.at != example.at:
        _check_point(arguments.at, example.grid)
        example = replace(example, at=arguments.at, reference=None, source=None)
    options = _given(arguments, "order", "linear_solver", "tol", "levels")
    study = example.converge(**options) if arguments.converge else None
    solution = study.solution if study else example.solve(**options)
    value = study.value if study else solution(*example.at)
    record = describe(example) | {
        "value": value,
        "difference": None if example.reference is None else np.subtract(value, example.reference),
        "monotone": solution.monotone,
    }
    if study:
        summary = {name: getattr(study, name) for name in ("error", "order", "steady", "converged", "notes")}
        summary["rows"] = [row._asdict() for row in study.rows]
        record |= {"nodes": study.rows[-1].nodes, "steps": study.rows[-1].steps, "convergence": summary}
    return record, solution, study


def _solve_bundle(bellman: Bellman, arguments: Namespace) -> _Answer:
    folder, point = bundle_folder(arguments.problem), arguments.at
    layout, rows = bellman._layout, bellman.rhs[0].size
    grid = None if layout is None else Grid(*layout.axes, periodic=layout.periodic)
    if point is not None:
        if grid is None:
            raise ProblemError(f"{folder} has no grid, so --at has no meaning. Save all values with --output.")
        _check_point(point, grid)
    if arguments.plot is not None and rows < 2:
        raise ProblemError(f"{folder} has one row, which makes no plot; leave out --plot.")
    flat = howard(bellman, **_given(arguments, "linear_solver", "tol"))
    result = flat if grid is None else _on_grid(flat, grid, layout)
    record = {
        "bundle": str(folder),
        "rows": rows,
        "controls": len(bellman.rhs),
        "nodes": None if grid is None else grid.shape,
        "at": point,
        "value": result(*point) if point and isinstance(result, Solution) else None,
        "range": [flat.values.min(), flat.values.max()],
    }
    return record, result, None


def _on_grid(result: HowardResult, grid: Grid, layout: Layout | None = None) -> Solution:
    shape = (layout.regimes, *grid.shape) if layout and layout.regimes else grid.shape
    return Solution(
        values=result.values.reshape(shape),
        policy=result.policy.reshape(shape),
        stopped=result.stopped.reshape(shape),
        switch=None,
        intervention=np.full(shape, -1),
        monotone=True,
        error_bound=result.error_bound,
        stats=result.stats,
        grid=grid,
        time=None,
        _names=layout.names if layout else (),
    )


def _picture(result: Solution | HowardResult, point: tuple[float, ...] | None) -> Any:
    if isinstance(result, HowardResult):
        return draw_solution(_on_grid(result, Grid(np.arange(result.values.size)))._view(None, ["row"]), detached=True)
    through = (None, None, *point[2:]) if point and len(point) > 2 else None
    return draw_solution(result._view(through, None), detached=True)


def _lines(record: dict[str, Any], study: Convergence | None) -> list[str]:
    def numbers(value: Any, form: str = ".8g") -> str:
        return ", ".join(format(number, form) for number in np.atleast_1d(value))

    facts = {}
    if "bundle" in record:
        lines = [f"{record['bundle']}: {counted(record['rows'], 'row')}, {counted(record['controls'], 'control')}"]
        facts["values"] = "from {:.8g} to {:.8g}".format(*record["range"])
    else:
        lines = [f"{record['name']}: {record['summary']}", *(["", repr(study), ""] if study else [])]
        horizon = record["horizon"]
        when = "stationary" if horizon is None else f"{counted(record['steps'], 'step')} to t = {horizon:g}"
        facts["grid"] = f"{'×'.join(map(str, record['nodes']))} nodes, {when}"
    if record["value"] is not None:
        notes = (f" ± {study.error:.1e}" if study else "") + " by regime" * np.ndim(record["value"])
        facts["value"] = f"{numbers(record['value'])}{notes} at {describe_point(record['at'])}"
    if record.get("reference") is not None:
        facts["reference"] = f"{numbers(record['reference'])} ({record['source']})"
        facts["difference"] = numbers(record["difference"], "+.1e")
    stats, finest = record["stats"], " on the finest grid" if study else ""
    facts["iterations"] = (
        f"{stats['policy_iterations']:,} policy, {stats['linear_iterations']:,} linear, "
        f"{counted(stats['setups'], 'setup')}{finest}"
    )
    facts["algebra"] = f"within {record['error_bound']:.1e} of the exact discrete solution"
    if not record.get("monotone", True):
        facts["algebra"] += ", if the steps, which are not monotone, are stable"
    facts["time"] = f"{stats['seconds']:.2f} s{finest}"
    return lines + [f"{name:12}{fact}" for name, fact in facts.items()]
