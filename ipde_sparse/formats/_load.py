"""Reading a bundle. Only plain files inside its folder are opened, and each must agree with the manifest."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Floats
from ..engine import Bellman, Layout
from ..engine.operators import Convolution, Operator, Resampled
from ..errors import FormatError, MonotonicityError, ProblemError
from ..parallel import require
from . import _matlab
from ._arrays import Item
from ._files import MATLAB_FILE, as_matrix, read_item, reading
from ._manifest import ADDED_IN_2, EQUATION, MANIFEST, check, inside, read_manifest


def load(folder: str | os.PathLike[str]) -> Bellman:
    """Read the Bellman equation of a bundle written by `export` or `export_policy`.

    The folder's ``manifest.json`` gives the format. Nothing is unpickled, and nothing outside the folder is read.

    Raises
    ------
    FormatError, SizeError
        With the file and the cause.
    MonotonicityError
        If the files are sound but a matrix breaks the M-matrix conditions.

    Examples
    --------
    >>> import tempfile
    >>> from ipde_sparse.formats import export
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     load(export(Bellman([[[2, -1], [-1, 2]]], [[0.1, 1]]), folder, format="petsc")).rhs
    [array([0.1, 1. ])]
    """
    folder = Path(folder)
    manifest = read_manifest(folder)
    try:
        arguments, layout = read_equation(folder, manifest)
        bellman = Bellman(**arguments)
    except MonotonicityError as error:
        raise type(error)(f"In {folder}: {error}") from None
    except ProblemError as error:
        raise FormatError(f"{folder} does not hold a usable equation. {error}") from None
    bellman._layout = layout
    return bellman


def read_equation(folder: Path, manifest: dict[str, Any]) -> tuple[dict[str, Any], Layout | None]:
    """The arguments of `Bellman`, which it has not yet judged, and the grid."""
    if manifest["kind"] == "operators":
        raise FormatError(f"{folder} holds L_h and J_h, not an equation. Read its files with read_matrix.")
    path, stated = folder / MANIFEST, manifest.get("names")
    check(manifest, EQUATION, path)
    if extended := manifest["version"] > 1:
        check(manifest, ADDED_IN_2, path)
    controls, size = manifest["controls"], manifest["size"]
    if manifest["names"] != stated and len(manifest["names"]) not in (0, len(controls)):
        raise FormatError(f"{path}: names must be a list with one entry for each of the {len(controls)} controls.")
    if not controls:
        raise FormatError(f"{path} lists no controls; an equation needs at least one.")
    require(64.0 * size * len(controls), f"The {size:,} unknowns that {path} announces", "Check its size.")

    layout, contents = _layout(manifest, path), _Contents(folder, manifest["format"], size)
    rhs = [contents.vector(control["rhs"], size) for control in controls]
    lower, upper = (manifest[side] and contents.vector(manifest[side], size) for side in ("lower", "upper"))
    factors = [
        contents.resampled(entry) if extended and entry["hidden"] else contents.convolution(entry)
        for entry in manifest["convolutions"]
    ]
    matrices = [contents.matrix(control["matrix"], factors) for control in controls]
    return {"matrices": matrices, "rhs": rhs, "sense": manifest["sense"], "lower": lower, "upper": upper}, layout


def _layout(manifest: dict[str, Any], path: Path) -> Layout | None:
    grid = manifest["grid"]
    if grid is None:
        return None
    try:
        axes = tuple(np.array(axis, dtype=float) for axis in grid["axes"])
    except OverflowError:
        raise FormatError(f"{path}: a node in grid.axes is too large for double precision.") from None
    if not axes or len(grid["periodic"]) != len(axes):
        raise FormatError(f"{path}: grid.axes and grid.periodic must have one entry for each axis.")
    if not all(np.isfinite(axis).all() and np.all(axis[1:] > axis[:-1]) for axis in axes):
        raise FormatError(f"{path}: the nodes in grid.axes must be finite and increasing.")
    nodes = math.prod(axis.size for axis in axes) * (grid["regimes"] or 1)
    if nodes != manifest["size"]:
        raise FormatError(f"{path}: the grid has {nodes:,} nodes, but size is {manifest['size']:,}.")
    names = tuple(None if name is None else str(name) for name in manifest["names"])
    return Layout(axes, tuple(grid["periodic"]), grid["regimes"], names or (None,) * len(manifest["controls"]))


class _Contents:
    """The arrays of a bundle, by the names that its manifest gives them."""

    def __init__(self, folder: Path, format: str, size: int) -> None:
        self._folder, self._format, self._size = folder, format, size
        self._variables: dict[str, Item] = {}
        if format == "mat":
            with reading(inside(folder, MATLAB_FILE)) as stream:
                self._variables = _matlab.read(stream)

    def _item(self, name: str, *shapes: tuple[int, ...]) -> Item:
        if self._format == "mat":
            place = f"{name} in {self._folder / MATLAB_FILE}"
            if name not in self._variables:
                raise FormatError(f"There is no real numeric variable {place}, though {MANIFEST} names one.")
            item = self._variables[name]
        else:
            path = inside(self._folder, name)
            if self._format == "mtx" and not os.path.exists(path) and os.path.lexists(f"{path}.gz"):
                path = inside(self._folder, f"{name}.gz")
            with reading(path) as stream:
                item, place = read_item(stream, self._format, in_bundle=True), str(path)
        if item.shape not in shapes:
            raise FormatError(f"{place} has shape {item.shape}, but {MANIFEST} calls for {shapes[0]}.")
        return item

    def vector(self, name: str, length: int) -> Floats:
        item = self._item(name, (length,), (length, 1), (1, length))
        return (item if isinstance(item, np.ndarray) else item.toarray()).ravel()

    def convolution(self, entry: dict[str, Any]) -> Convolution:
        shape, extents, edges = entry["shape"], entry["extents"], entry["edges"]
        path = self._folder / MANIFEST
        if not (0 < len(shape) == len(extents) <= 32 and math.prod(shape) == self._size):
            raise FormatError(f"{path}: a convolution of shape {shape} and extents {extents} does not fit size.")
        if any(len(pair) != 2 for pair in edges):
            raise FormatError(f"{path}: the edges {edges} must be one [low, high] pair for each axis.")
        kernel = self.vector(entry["kernel"], math.prod(extents)).reshape(extents)
        padded = math.prod(float(count + extent - 1) for count, extent in zip(shape, extents, strict=True))
        require(8.0 * padded, f"Applying {entry['kernel']} of {self._folder}", "Check its extents.")
        return Convolution(kernel, tuple(shape), tuple(map(tuple, edges)))

    def resampled(self, entry: dict[str, Any]) -> Resampled:
        plain, hidden = self.convolution(entry), entry["hidden"]
        axis, nodes, shape = hidden["axis"], hidden["nodes"], plain.shape
        if not 0 <= axis < len(shape) or plain.kernel.shape[axis] != plain.kernel.size or "wrap" in plain.edges[axis]:
            raise FormatError(
                f"{self._folder / MANIFEST}: hidden.axis is {axis}, but it must be the one axis along which "
                f"{entry['kernel']} extends, and must not wrap."
            )
        require(32.0 * nodes * self._size / shape[axis], f"The hidden axis of {entry['kernel']}", "Check its nodes.")
        onto = as_matrix(self._item(hidden["onto"], (nodes, shape[axis])))
        back = as_matrix(self._item(hidden["back"], (shape[axis], nodes)))
        return Resampled(back, Convolution(plain.kernel.ravel(), (nodes,), (plain.edges[axis],)), onto, shape, axis)

    def matrix(self, entry: dict[str, Any], convolutions: list[Convolution]) -> sparse.csr_array | Operator:
        part = as_matrix(self._item(entry["sparse"], (self._size, self._size)))
        terms = []
        for term in entry["terms"]:
            if not 0 <= term["convolution"] < len(convolutions):
                raise FormatError(
                    f"{self._folder / MANIFEST} refers to convolution {term['convolution']} "
                    f"but lists {len(convolutions)}, counted from 0."
                )
            terms.append((self.vector(term["weights"], self._size), convolutions[term["convolution"]]))
        return Operator(part, tuple(terms)) if terms else part
