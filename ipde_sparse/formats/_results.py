"""A solution's file, as the named arrays that ``docs/formats.md`` specifies. What is read is checked before use."""

import io
import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from . import _matlab, _npz
from ._arrays import admit_bytes
from ._files import reading
from ._target import Target

RESULT_FORMATS = ("npz", "mat", "csv")
_VERSION = 1
_CSV_ROWS = 100_000  # formatted at once
_MOST_CHOICES = 1_000_000
_AT_NODES: dict[str, Any] = {"values": float, "rate": float, "stopped": bool, "free": bool}
_AT_NODES |= dict.fromkeys(("policy", "switch", "intervention"), np.int32)
# The kinds of type and the number of dimensions of the other arrays.
_OTHERS = dict.fromkeys(("time", "average", "error_bound"), ("f", 0)) | {"monotone": ("b", 0), "stats": ("f", 1)}
_OTHERS |= {"periodic": ("b", 1), "control_names": ("U", 1), "intervention_names": ("U", 1)}

Arrays = dict[str, Any]


def write_result(target: Target, arrays: Arrays, saved: Sequence[Arrays] = ()) -> None:
    """An npz file takes all `arrays` and the `saved` times; the other formats take what a table can hold."""
    names = ["values", "policy", "stopped", "switch"]
    if len(arrays.get("intervention_names", ())) or np.max(arrays.get("intervention", -1)) >= 0:
        names.append("intervention")
    names += [name for name in arrays if name.startswith("chosen_") or name == "average"]
    table = {name: np.asarray(arrays[name]) for name in names if name in arrays}
    lines = {name: array for name, array in arrays.items() if name.startswith("axis_")}
    with target.open() as stream:
        if target.format == "npz":
            earlier = {f"saved_{k}_{name}": array for k, level in enumerate(saved) for name, array in level.items()}
            np.savez(stream, format_version=_VERSION, count=len(arrays) + len(earlier), **arrays, **earlier)
        elif target.format == "mat":
            in_ascii = lambda name: name.encode("ascii", "backslashreplace").decode().replace("\\", "")
            _matlab.write(stream, {in_ascii(name): array for name, array in (table | lines).items()})
        else:
            _write_csv(stream, table, lines)


def _write_csv(stream: IO[bytes], table: Arrays, lines: Arrays) -> None:
    shape = table["values"].shape
    if len(shape) > len(lines):
        lines = {"regime" if lines else "row": np.arange(shape[0]), **lines}
    stream.write(f"{','.join([*lines, 'value', *list(table)[1:]])}\n".encode())
    for first in range(0, math.prod(shape), _CSV_ROWS):
        index = np.unravel_index(np.arange(first, min(first + _CSV_ROWS, math.prod(shape))), shape)
        columns = [line[i] for line, i in zip(lines.values(), index, strict=True)]
        columns += [np.broadcast_to(array, shape)[index] for array in table.values()]
        np.savetxt(stream, np.column_stack(columns), "%.17g", ",")


def read_result(path: Path) -> tuple[list[Any], Arrays, list[Arrays]]:
    """The axes, the arrays and the saved times. The contents tell the format; without a grid, the rows are the axis."""
    with reading(path) as stream:
        start = stream.read(6)
        stream.seek(0)
        arrays = (_read_npz if start[:2] == b"PK" else _read_matlab if start == b"MATLAB" else _read_csv)(stream)
        if "values" not in arrays:
            raise ValueError(f"it holds {sorted(arrays)[:8]}, and no solution")
        lines = [arrays[name] for name in _axis_names(arrays)] or [np.arange(arrays["values"].size)]
        shape, nodes = arrays["values"].shape, tuple(line.size for line in lines)
        if nodes not in (shape, shape[1:]) or 0 in shape:
            raise ValueError(f"its values have shape {shape}, but its axes have {nodes} nodes")
        saved: dict[str, Arrays] = {}
        for name, array in arrays.items():
            if found := re.fullmatch(r"saved_(\d+)_(.+)", name):
                saved.setdefault(found[1], {})[found[2]] = array
        if saved and any("time" not in level for level in (arrays, *saved.values())):
            raise ValueError("it has saved times, but does not say when they are")
        return lines, _checked(arrays, shape), [_checked(level, shape) for level in saved.values()]


def _axis_names(arrays: Arrays) -> list[str]:
    return list(itertools.takewhile(arrays.__contains__, (f"axis_{number}" for number in itertools.count())))


def _checked(arrays: Arrays, shape: tuple[int, ...]) -> Arrays:
    """Those of `arrays` that are specified, each in its type."""
    if missing := {"values", "policy", "stopped"} - arrays.keys():
        raise ValueError(f"it lacks {' and '.join(sorted(missing))}, so it is not a whole solution")
    result: Arrays = {}
    for name, array in arrays.items():
        if kind := float if name.startswith("chosen_") else _AT_NODES.get(name):
            if array.shape != shape or array.dtype.kind not in "biuf":
                raise ValueError(f"its {name} is {array.dtype} of shape {array.shape}, not real numbers of {shape}")
            least, most = (0, 1) if kind is bool else (-1, shape[0] - 1 if name == "switch" else _MOST_CHOICES)
            if kind is not float and not np.array_equal(array, np.rint(array.astype(float)).clip(least, most)):
                raise ValueError(f"its {name} has an entry that is out of range, or not a whole number")
            result[name] = array.astype(kind, copy=False)
        elif name in _OTHERS:
            if (array.dtype.kind, array.ndim) != _OTHERS[name] or array.size > _MOST_CHOICES:
                raise ValueError(f"its {name} is {array.dtype} of shape {array.shape}, which is not as specified")
            result[name] = array.tolist()
    if np.isnan(result["values"]).any():
        raise ValueError("some of its values are NaN")
    if len(stats := result.get("stats", [0] * 4)) != 4 or not np.isfinite([*stats, result.get("time", 0)]).all():
        raise ValueError("its stats are not four finite numbers, or its time is not finite")
    return result


def _read_npz(stream: IO[bytes]) -> Arrays:
    arrays = _npz.members(stream)
    if "format_version" in arrays:
        if (version := arrays["format_version"].tolist()) != _VERSION:
            raise ValueError(f"its format version is {version!r:.20}, and this release reads {_VERSION}; upgrade it")
        # The list of a zip archive's members has no checksum, so damage can hide some.
        if len(arrays) < 2 + int(arrays.get("count", len(arrays))):
            raise ValueError("it is damaged: some of its arrays are missing")
    return arrays


def _read_matlab(stream: IO[bytes]) -> Arrays:
    """MATLAB has no array of fewer than two dimensions."""
    arrays = {name: item for name, item in _matlab.read(stream, logical=True).items() if isinstance(item, np.ndarray)}
    flat = len(_axis_names(arrays)) <= 1 and arrays.get("values", np.empty(0)).shape[1:] == (1,)
    return {
        name: array.squeeze() if flat or name == "average" or name.startswith("axis_") else array
        for name, array in arrays.items()
    }


def _read_csv(stream: IO[bytes]) -> Arrays:
    admit_bytes(12.0 * (size := stream.seek(0, io.SEEK_END)))
    stream.seek(max(size - 1, 0))
    whole = stream.read(1) in b"\r\n"
    stream.seek(0)
    text = io.TextIOWrapper(stream, "utf-8-sig", "replace")
    names = [name.strip('" \n') for name in text.readline(10_000).split(",")]
    if "value" not in names[1:]:
        raise ValueError("it is not npz, MATLAB, or UTF-8 text with commas and a `value` column, as `save` writes")
    if strange := [name for name in names[: names.index("value")] if not re.fullmatch(r"regime|row|axis_\d+", name)]:
        raise ValueError(f"its column {strange[0]!r} stands before `value`, where `regime` and `axis_0`, … belong")
    if not whole or not (first := text.readline()):
        raise EOFError
    # Other programs write NaN as an empty cell.
    blanks: Any = {k: lambda cell: float(cell or "nan") for k, name in enumerate(names) if name.startswith("chosen_")}
    rows = itertools.chain([first], text)
    columns = np.loadtxt(rows, delimiter=",", quotechar='"', comments=None, converters=blanks, ndmin=2).T
    if len(columns) != len(names):
        raise ValueError(f"its header names {len(names)} columns, but its lines have {len(columns)}")
    lines = [np.unique(column) for column in columns[: names.index("value")]]
    shape = tuple(line.size for line in lines)
    if math.prod(shape) != columns.shape[1] or not all(
        np.all(column.reshape(shape) == line) for column, line in zip(columns, np.ix_(*lines), strict=False)
    ):
        raise ValueError("its lines are not the nodes of a grid in order; it is truncated, or was sorted")
    arrays = dict(zip(names, [*lines, *columns[len(lines) :].reshape(-1, *shape)], strict=True))
    return arrays | {"values": arrays["value"]} | {name: arrays[name].flat[0] for name in {"average"} & arrays.keys()}
