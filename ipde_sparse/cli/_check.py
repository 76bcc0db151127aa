"""The command ``check``.

A bundle passes exactly when `load` takes it. Its matrices need not pass one by one: a control may be forbidden in
some rows, or be singular alone, as a switch between regimes is.
"""

import contextlib
import itertools
import os
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.operators import Found, Violations, check_m_matrix, explain
from ..errors import FormatError, MonotonicityError, ProblemError
from ..formats import MANIFEST, load, read_equation, read_manifest, read_matrix
from ._console import Console, Status, counted

Findings = list[tuple[int | None, list[Found]]]  # by control


def bundle_folder(path: str) -> Path:
    """A bundle is named by its folder, or by its manifest."""
    return Path(path).parent if Path(path).name == MANIFEST else Path(path)


def run(arguments: Namespace, console: Console) -> Status:
    path = bundle_folder(arguments.file)
    if os.path.isdir(path):
        if arguments.name is not None:
            raise ProblemError(f"{path} is a folder, and --name takes a variable from a MATLAB file. Leave it out.")
        subject, (findings, cause) = "a monotone, nonsingular Bellman equation", _bundle(path)
    else:
        subject, cause = "a nonsingular, diagonally dominant M-matrix", None
        matrix = read_matrix(path, name=arguments.name)
        try:
            findings = [(None, _found(matrix))]
        except ProblemError as error:
            raise ProblemError(f"In {path}: {error}") from None

    counts: Counter[str] = Counter()
    for _, groups in findings:
        counts += Counter({group.rule: group.rows.size for group in groups})
    every = ((control, violation) for control, groups in findings for violation in Violations(groups))
    listed, total = list(itertools.islice(every, arguments.limit)), counts.total()
    ok = not total and cause is None
    lines = [f"ok: {subject}" if ok else f"not {subject}: {cause or counted(total, 'violation')}"]
    lines += [
        f"  {'' if control is None else f'control {control}, '}row {each.row}, column {each.column}: {explain(each)}"
        for control, each in listed
    ]
    if total > len(listed):
        lines.append(f"  and {total - len(listed):,} more; --limit lists them")
    if total:
        lines.append("Rows and columns are counted from 0.")
    violations = [each._asdict() | ({} if control is None else {"control": control}) for control, each in listed]
    console.answer({"ok": ok, "count": total, "rules": dict(counts), "violations": violations, "cause": cause}, lines)
    return Status.FINE if ok else Status.VIOLATIONS


def _found(matrix: Any) -> list[Found]:
    violations = check_m_matrix(matrix).violations
    assert isinstance(violations, Violations)
    return violations._groups


def _bundle(folder: Path) -> tuple[Findings, str | None]:
    """The entries at fault or, if it is the equation as a whole, the reason."""
    try:
        load(folder)
    except (MonotonicityError, FormatError) as error:
        with contextlib.suppress(FormatError, MonotonicityError, ProblemError):
            findings = _entries(folder)
            if any(group.rows.size for _, groups in findings for group in groups):
                return findings, None
        if isinstance(error, FormatError):
            raise
        return [], str(error)
    return [], None


def _entries(folder: Path) -> Findings:
    equation, _ = read_equation(folder, read_manifest(folder))
    findings: Findings = []
    for number, (matrix, rhs) in enumerate(zip(equation["matrices"], equation["rhs"], strict=True)):
        groups = []
        for rule, rows, columns, values in _found(matrix):
            kept = ~np.isinf(rhs[rows]) & (rule not in ("diagonal", "singular"))
            groups.append(Found(rule, rows[kept], columns[kept], values[kept]))
        findings.append((number, groups))
    return findings
