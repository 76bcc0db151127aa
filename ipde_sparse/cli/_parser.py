"""The commands, their options and their help."""

import argparse
import math
import re
from typing import Any, NoReturn

from .. import __version__
from ..errors import ProblemError
from ..formats import FORMATS

_OVERVIEW = """\
examples:
  ipde-sparse list
  ipde-sparse solve uncertain-merton
  ipde-sparse export heston-call heston --format npz
  ipde-sparse check heston/A_0.npz

exit status:
  0    fine                            4    too large for the memory
  1    check found violations          70   a fault in ipde_sparse
  2    bad usage, input or output      130  interrupted
  3    the tolerance was not reached   141  the reader closed the pipe
"""
_SOLVE = """\
examples:
  ipde-sparse solve uncertain-butterfly --plot butterfly.png
  ipde-sparse solve heston-call --nodes 121x49 --steps 24 --output heston.npz
  ipde-sparse solve merton-put --converge --tol 1e-4 --json
  ipde-sparse solve ./bundle --linear-solver amg
"""
_EXPORT = """\
Write the discrete Bellman equation of a gallery problem as a bundle: a folder
of matrices and right-hand sides with a manifest. For a problem in time, that
is one implicit step of length horizon / steps from the initial values.
Continuous variables are fixed at the values that solve this equation.
"""
_CHECK = """\
Check that a matrix is a nonsingular, diagonally dominant M-matrix, or that
a bundle holds a monotone Bellman equation. The exit status is 0 if so, 1 if
not, and 2 if it cannot be read. Rows and columns are counted from 0.
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ProblemError(f"{message}\nSee `{self.prog} --help`.")


def parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="ipde-sparse",
        description="Monotone sparse solvers for Bellman equations of controlled Lévy processes.",
        epilog=_OVERVIEW,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    commands.add_parser("list", help="list the gallery's problems", description="List the gallery's problems.")
    _add_solve(commands)
    _add_export(commands)
    _add_check(commands)
    for command in commands.choices.values():
        command.add_argument("--json", action="store_true", help="print one JSON value, also for an error")

    joined: list[str] = []
    for word in words:  # argparse would take the point -0.5,0.04 for an option
        if joined[-1:] == ["--at"] and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    arguments, unknown = parser.parse_known_args(joined)
    if unknown:
        commands.choices.get(arguments.command, parser).error(f"unrecognized arguments: {' '.join(unknown)}")
    if arguments.command is None:
        parser.error(f"give a command: {', '.join(commands.choices)}")
    return arguments


def _add_solve(commands: Any) -> None:
    solve = commands.add_parser(
        "solve",
        help="solve a gallery problem or a bundle",
        description="Solve a gallery problem or a bundle, and print the value and what it cost.",
        epilog=_SOLVE,
    )
    solve.add_argument("problem", metavar="NAME|BUNDLE", help="a name from `ipde-sparse list`, or a bundle's folder")
    _add_resolution(solve)
    group = solve.add_argument_group("solving")
    group.add_argument(
        "--linear-solver",
        choices=("auto", "amg", "direct", "suitesparse", "petsc"),
        help="default: the problem's own choice, or auto",
    )
    group.add_argument(
        "--tol",
        type=_tolerance,
        help="the algebraic error allowed, relative to the largest value (default 1e-9); "
        "with --converge, the absolute error wanted in the value",
    )
    group.add_argument("--converge", action="store_true", help="halve mesh and step in turn, and estimate the error")
    group.add_argument("--levels", type=_count, metavar="N", help="the most grids that --converge solves (default 4)")
    group = solve.add_argument_group("results")
    group.add_argument("--at", type=_point, metavar="X[,Y...]", help="the point whose value is printed")
    group.add_argument("--output", metavar="FILE", help="save the whole solution: .npz, .mat or .csv")
    group.add_argument("--plot", metavar="FILE", help="draw the solution, or the --converge study: .png, .pdf or .svg")
    group.add_argument("--force", action="store_true", help="replace those files if they exist")


def _add_export(commands: Any) -> None:
    export = commands.add_parser("export", help="write a gallery problem's matrices", description=_EXPORT)
    export.add_argument("problem", metavar="NAME", help="a name from `ipde-sparse list`")
    export.add_argument("folder", metavar="FOLDER", help="a new or empty folder, or a bundle to replace")
    export.add_argument(
        "--format", choices=FORMATS, default="mtx", help="Matrix Market (default), SciPy, MATLAB or PETSc binary"
    )
    export.add_argument("--operators", action="store_true", help="write each control's L_h and J_h instead")
    export.add_argument(
        "--toeplitz",
        action=argparse.BooleanOptionalAction,
        help="write convolutions as kernels, or multiplied out (default: as kernels only if large)",
    )
    _add_resolution(export)


def _add_check(commands: Any) -> None:
    check = commands.add_parser("check", help="check the M-matrix conditions", description=_CHECK)
    check.add_argument("file", metavar="FILE", help="a Matrix Market, npz, MATLAB or PETSc file, or a bundle's folder")
    check.add_argument("--name", metavar="VARIABLE", help="the matrix to take from a MATLAB file that holds several")
    check.add_argument("--limit", type=_count, default=10, metavar="N", help="the most violations to list (default 10)")


def _add_resolution(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("resolution of a gallery problem")
    group.add_argument("--nodes", type=_counts, metavar="N[xM...]", help="nodes on every axis, or on each: 201, 81x41")
    group.add_argument("--steps", type=_count, metavar="N", help="time steps")
    group.add_argument("--order", type=int, choices=(1, 2), help="in space: 1 is the paper's scheme (default 2)")


def _count(text: str) -> int:
    if not re.fullmatch(r"\s*0*[1-9][0-9]{0,17}\s*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number of up to 18 digits")
    return int(text)


def _counts(text: str) -> list[int]:
    return [_count(part) for part in re.split("[xX×,]", text)]


def _number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return number


def _tolerance(text: str) -> float:
    if (number := _number(text)) < 0:
        raise argparse.ArgumentTypeError(f"{text} is negative")
    return number


def _point(text: str) -> tuple[float, ...]:
    return tuple(_number(part) for part in text.split(","))
