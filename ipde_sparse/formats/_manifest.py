"""``manifest.json``: what a bundle holds, checked field by field before any other file is opened."""

import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import FormatError
from ..parallel import require
from ._files import FORMATS, reading

MANIFEST = "manifest.json"
SIGNATURE = "ipde_sparse"
VERSION = 2


@dataclass(frozen=True)
class _Kind:
    """In a schema: the values that `accepts` takes."""

    words: str
    accepts: Callable[[Any], Any]


_NAME = _Kind(
    "a plain file name inside the bundle", lambda x: type(x) is str and re.fullmatch(r"\w[\w.-]{0,200}", x, re.ASCII)
)
_COUNT = _Kind("a positive integer", lambda x: type(x) is int and 0 < x < 2**63)
_INTEGER = _Kind("an integer", lambda x: type(x) is int)
_NUMBER = _Kind("a number", lambda x: type(x) in (int, float))
_FLAG = _Kind("true or false", lambda x: x in (0, 1))
_LABEL = _Kind("text", lambda x: type(x) is str or x == 0)  # bundles exist in which 0 and False were not made text

# A dict lists required fields, a list gives the form of every element, and a tuple lists alternatives.
_HEAD = {"format": FORMATS, "kind": ("bellman", "policy", "operators"), "files": [_NAME]}
_MATRIX = {"sparse": _NAME, "terms": [{"weights": _NAME, "convolution": _INTEGER}]}
_CONVOLUTION = {"kernel": _NAME, "extents": [_COUNT], "shape": [_COUNT], "edges": [[("absorb", "clamp", "wrap")]]}
_GRID = {"order": "C", "regimes": (None, _COUNT), "periodic": [_FLAG], "axes": [[_NUMBER]]}
EQUATION = {
    "size": _COUNT,
    "sense": ("min", "max"),
    "controls": [{"matrix": _MATRIX, "rhs": _NAME}],
    "lower": (None, _NAME),
    "upper": (None, _NAME),
    "convolutions": [_CONVOLUTION],
    "names": [(None, _LABEL)],
    "grid": (None, _GRID),
}
ADDED_IN_2 = {"convolutions": [{"hidden": (None, {"axis": _INTEGER, "nodes": _COUNT, "onto": _NAME, "back": _NAME})}]}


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
    check(manifest, {"version": _COUNT}, path)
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
            if option == [_NUMBER] and set(map(type, value)) <= {int, float}:  # axes can be long
                return value
            return [check(element, option[0], path, f"{field}[{index}]") for index, element in enumerate(value)]
        if option is None and value == []:
            return None
        meant = int(value) if option in (_INTEGER, _COUNT) and type(value) is float and value.is_integer() else value
        if option.accepts(meant) if isinstance(option, _Kind) else meant == option:
            return bool(meant) if option is _FLAG else meant
    words = ["an object" if isinstance(x, dict) else getattr(x, "words", None) or json.dumps(x) for x in options]
    raise FormatError(f"{path}: {field} is {json.dumps(value)[:80]}; it must be {' or '.join(words)}.")
