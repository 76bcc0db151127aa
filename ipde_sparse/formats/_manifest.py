"""``manifest.json``: what a bundle holds, checked field by field before any other file is opened."""

import json
import os
import re
from pathlib import Path
from typing import Any

from ..errors import FormatError
from ..parallel import require
from ._files import FORMATS, reading

MANIFEST = "manifest.json"
SIGNATURE = "ipde_sparse"
VERSION = 2


class _Name:
    """In a schema: the name of a file or variable of the bundle, never a path."""


class _Count:
    """In a schema: a positive integer."""


class _Label:
    """In a schema: a control's name. Bundles exist in which the names 0 and False were not made text."""


# A dict lists required fields, a list gives the form of every element, and a tuple lists alternatives.
_HEAD = {"format": FORMATS, "kind": ("bellman", "policy", "operators"), "files": [_Name]}
_MATRIX = {"sparse": _Name, "terms": [{"weights": _Name, "convolution": int}]}
_CONVOLUTION = {
    "kernel": _Name,
    "extents": [_Count],
    "shape": [_Count],
    "edges": [[("absorb", "clamp", "wrap")]],
}
_GRID = {"order": "C", "regimes": (None, _Count), "periodic": [bool], "axes": [[float]]}
EQUATION = {
    "size": _Count,
    "sense": ("min", "max"),
    "controls": [{"matrix": _MATRIX, "rhs": _Name}],
    "lower": (None, _Name),
    "upper": (None, _Name),
    "convolutions": [_CONVOLUTION],
    "names": [(None, _Label)],
    "grid": (None, _GRID),
}
ADDED_IN_2 = {"convolutions": [{"hidden": (None, {"axis": int, "nodes": _Count, "onto": _Name, "back": _Name})}]}
_WORDS = {
    _Name: "a plain file name inside the bundle",
    _Count: "a positive integer",
    int: "an integer",
    float: "a number",
    bool: "true or false",
    str: "text",
    _Label: "text",
}


def dumps(manifest: dict[str, Any]) -> str:
    """JSON with one field or control to a line: full indentation would give every node a line."""
    lines = []
    for key, value in manifest.items():
        text = json.dumps(value, allow_nan=False)
        if key in ("controls", "convolutions") and value:
            text = "[\n" + ",\n".join(f"    {json.dumps(each)}" for each in value) + "\n  ]"
        lines.append(f'  "{key}": {text}')
    return "{\n" + ",\n".join(lines) + "\n}\n"


def inside(folder: Path, name: str) -> Path:
    """The file `name` of a bundle, unless a link takes it out of the folder."""
    path = folder / name
    if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder)):
        raise FormatError(f"{path} is a link that leads outside the bundle. Copy the file into the folder.")
    return path


def read_manifest(folder: Path) -> dict[str, Any]:
    """The manifest, with the fields that every kind of bundle has already checked."""
    if not os.path.isdir(folder):
        state = "is a file" if os.path.exists(folder) else "does not exist"
        raise FormatError(f"{folder} {state}. Give the folder of a bundle, which holds {MANIFEST}.")
    path = inside(folder, MANIFEST)
    if not os.path.exists(path):
        raise FormatError(f"{folder} is not a bundle: it has no {MANIFEST}.")
    with reading(path) as stream:
        require(30.0 * path.stat().st_size, "parsing it", "Check that it is the manifest of a bundle.")
        try:
            manifest = json.loads(stream.read())
        except UnicodeDecodeError as error:
            raise ValueError(f"it is not in UTF-8 (see byte {error.start:,}); save it with that encoding") from None
        except ValueError as error:
            raise ValueError(f"it is not valid JSON ({error})") from None
    if not isinstance(manifest, dict) or manifest.get("bundle") != SIGNATURE:
        raise FormatError(f'{path} is not the manifest of a bundle: it lacks "bundle": "{SIGNATURE}".')
    check(manifest, {"version": _Count}, path)
    if manifest["version"] > VERSION:
        raise FormatError(
            f"{path} is of version {manifest['version']}, and this release reads bundles up to version "
            f"{VERSION}. Upgrade ipde_sparse."
        )
    if isinstance(manifest.get("files"), str) and manifest.get("format") != "mat":
        raise FormatError(f"{path}: files must be a list of all the bundle's files.")
    check(manifest, _HEAD, path)
    return manifest


def check(value: Any, schema: Any, path: Path, field: str = "") -> Any:
    """`value` in the form `schema`, objects being changed in place; or a `FormatError` that names the field.

    MATLAB's ``jsonencode`` confuses null with ``[]``, a list of one with its item, and integers with other numbers.
    """
    options = schema if isinstance(schema, tuple) else (schema,)
    for option in options:
        if isinstance(option, dict) and isinstance(value, dict):
            for key, part in option.items():
                name = f"{field}.{key}".lstrip(".")
                if key not in value:
                    raise FormatError(f"{path} lacks the field {name}. Export the bundle again.")
                value[key] = check(value[key], part, path, name)
            return value
        if isinstance(option, list):
            if value is None:
                return []
            if not isinstance(value, list) or (isinstance(option[0], list) and value and type(value[0]) is not list):
                return [check(value, option[0], path, field)]
            if option == [float] and set(map(type, value)) <= {int, float}:  # axes can be long
                return value
            return [check(element, option[0], path, f"{field}[{index}]") for index, element in enumerate(value)]
        if option is None and value == []:
            return None
        if option is bool and value in (0, 1):
            return bool(value)
        whole = option in (int, _Count) and type(value) is float and value.is_integer()
        if _matches(meant := int(value) if whole else value, option):
            return meant
    wanted = " or ".join(map(_describe, options))
    raise FormatError(f"{path}: {field} is {json.dumps(value)[:80]}; it must be {wanted}.")


def _matches(value: Any, option: Any) -> bool:
    if option is _Name:
        return isinstance(value, str) and re.fullmatch(r"\w[\w.-]{0,200}", value, re.ASCII) is not None
    if option is _Count:
        return type(value) is int and 0 < value < 2**63
    if option is _Label:
        return isinstance(value, str) or value == 0
    if option is float:
        return type(value) in (int, float)
    return type(value) is option if isinstance(option, type) else bool(value == option)


def _describe(option: Any) -> str:
    return "an object" if isinstance(option, dict) else _WORDS.get(option) or json.dumps(option)
