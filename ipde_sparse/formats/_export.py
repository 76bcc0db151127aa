"""Writing bundles: a Bellman equation, a system's operators, or the linear system of one policy."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .._types import Flags, Floats, Ints
from ..engine import Bellman, Layout
from ..engine.operators import Convolution, Operator, Resampled
from ..errors import FormatError, ProblemError
from ..parallel import in_turn, limit
from . import _matlab
from ._arrays import Item
from ._files import FORMATS, MATLAB_FILE, ONE_TO_A_FILE
from ._folder import replacing, writing
from ._manifest import MANIFEST, SIGNATURE, dumps

Folder = str | os.PathLike[str]
Matrix: TypeAlias = sparse.csr_array | Operator

_MOST_ENTRIES = 20_000_000  # in a convolution written as CSR
_BYTES_PER_ENTRY = 64  # to read it back


def export(bellman: Bellman, folder: Folder, *, format: str = "mtx", toeplitz: bool | None = None) -> Path:
    """Write a Bellman equation as a bundle, which `load` and other programs can read, and return its folder.

    Parameters
    ----------
    bellman : Bellman
        Its matrices, right-hand sides, obstacles, sense and grid are written, bit for bit.
    folder : path
        A new or empty folder, or a bundle, which is replaced in one step; files that you added to it stay.
        If the export fails, what was there is unchanged.
    format : {"mtx", "npz", "mat", "petsc"}
        Matrix Market, SciPy npz, MATLAB, or PETSc binary.
    toeplitz : bool, optional
        Whether convolutions are written as their kernels (true) or multiplied out (false). By default
        they are multiplied out, up to 20 million entries a matrix and as far as memory allows. Those of graded or
        proportional jumps are multiplied out up to that size even if this is true.

    Examples
    --------
    >>> import os, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sorted(os.listdir(export(Bellman([[[2, -1], [-1, 2]]], [[1, 1]]), folder)))
    ['A_0.mtx', 'b_0.mtx', 'manifest.json']
    """
    _expect_bellman(bellman)
    bundle = _Bundle(format, bellman.matrices, toeplitz)
    fields = bundle.equation(bellman.rhs, bellman.sense, bellman.lower, bellman.upper)
    return bundle.write(folder, "bellman", fields, bellman._layout)


def export_operators(system: Any, folder: Folder, *, format: str = "mtx", toeplitz: bool | None = None) -> Path:
    """Write each control's L_h and J_h, as ``L_0``, ``J_0``, ``L_1``, …, for `read_matrix`, and return the folder.

    Parameters
    ----------
    system : System
        From `assemble`.
    folder, format, toeplitz
        As for `export`.

    Examples
    --------
    >>> import os, tempfile
    >>> import ipde_sparse as ipde
    >>> system = ipde.assemble(ipde.Problem(ipde.Control(diffusion=1)), ipde.Grid([0, 1, 2]))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sorted(os.listdir(export_operators(system, folder, format="npz")))
    ['J_0.npz', 'L_0.npz', 'manifest.json']
    """
    if not (hasattr(system, "local") and hasattr(system, "jumps")):
        raise ProblemError(f"Got a {type(system).__name__}; give the System that assemble(problem, grid) returns.")
    bundle = _Bundle(format, [*system.local, *system.jumps], toeplitz)
    controls = [
        {"local": bundle.matrix(f"L_{k}", local), "jumps": bundle.matrix(f"J_{k}", jumps)}
        for k, (local, jumps) in enumerate(zip(system.local, system.jumps, strict=True))
    ]
    return bundle.write(folder, "operators", {"controls": controls}, system._layout)


def export_policy(
    bellman: Bellman,
    policy: Any,
    folder: Folder,
    *,
    format: str = "mtx",
    stopped: Any = None,
    toeplitz: bool | None = None,
) -> Path:
    """Write the single linear system ``A_0 u = b_0`` of a policy as a bundle, and return its folder.

    Row i is that of control ``policy[i]``; a stopped row reads u_i = obstacle_i. For the result of `howard`,
    the solution of this system is the solution of the Bellman equation.

    Parameters
    ----------
    bellman : Bellman
    policy : result of `howard`, or array of int
        The control of each row.
    folder, format, toeplitz
        As for `export`.
    stopped : array of bool, optional
        The rows held at the obstacle. Needed if `policy` is an array and the equation has an obstacle.

    Examples
    --------
    >>> import tempfile
    >>> from ipde_sparse.formats import load
    >>> bellman = Bellman([np.eye(2), 2 * np.eye(2)], [[1, 2], [3, 4]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     load(export_policy(bellman, [1, 0], folder)).rhs
    [array([3., 2.])]
    """
    _expect_bellman(bellman)
    choice, stopped, rhs = _decisions(bellman, policy, stopped)
    for k, own in enumerate(bellman._rows):
        diagonal = own.shift + own.scale * own.generator.outflow
        goal = (choice == k) & ~stopped & (diagonal <= 0) & (bellman.rhs[k] == 0)  # reads u = 0, in place of 0 = 0
        stopped, rhs[goal] = stopped | goal, 0
    part = sparse.diags_array(stopped.astype(float), format="csr")
    weights_of: dict[Convolution, Floats] = {}
    for k in np.unique(choice[~stopped]):
        rows, matrix = (choice == k) & ~stopped, bellman.matrices[k]
        rhs[rows] = bellman.rhs[k][rows]
        own, terms = _parts(matrix)
        part = part + sparse.diags_array(rows.astype(float), format="csr") @ own
        for weights, convolution in terms:
            weights_of[convolution] = weights_of.get(convolution, 0) + np.where(rows, weights, 0)
    if not np.isfinite(rhs).all():
        row = np.argmin(np.isfinite(rhs))
        cause = "stops where there is no obstacle" if stopped[row] else f"takes the forbidden control {choice[row]}"
        raise ProblemError(f"In row {row} the policy {cause}. Choose otherwise there.")

    chosen = Operator(part, [(weights, convolution) for convolution, weights in weights_of.items()])
    bundle = _Bundle(format, [chosen], toeplitz)
    layout = None if bellman._layout is None else bellman._layout._replace(names=(None,))
    return bundle.write(folder, "policy", bundle.equation([rhs], bellman.sense), layout)


def _expect_bellman(bellman: Any) -> None:
    if not isinstance(bellman, Bellman):
        raise ProblemError(
            f"Got a {type(bellman).__name__} in place of a Bellman. Give system.step(previous, dt), "
            "system.stationary() or Bellman(matrices, rhs); export_operators writes a System."
        )


def _decisions(bellman: Bellman, policy: Any, stopped: Any) -> tuple[Ints, Flags, Floats]:
    """Each row's control, whether it is stopped, and the obstacle that would hold it."""
    size, count = bellman.rhs[0].size, len(bellman.matrices)
    values = None
    if hasattr(policy, "policy"):
        values, stopped, policy = policy.values, policy.stopped if stopped is None else stopped, policy.policy
    if stopped is None and not (bellman.lower is None and bellman.upper is None):
        raise ProblemError(
            "The equation has an obstacle, so a policy must also say where to stop. "
            "Give the result of howard, or stopped= (False for nowhere)."
        )
    choice = _per_row(policy, size, "policy")
    held = _per_row(False if stopped is None else stopped, size, "stopped").astype(bool)
    unknown = ~np.isin(choice, np.arange(count)) & ~held
    if unknown.any():
        row = unknown.argmax()
        raise ProblemError(f"The policy is {choice[row]} in row {row}; controls run from 0 to {count - 1}.")

    lower = np.full(size, -np.inf) if bellman.lower is None else bellman.lower
    upper = np.full(size, np.inf) if bellman.upper is None else bellman.upper
    if values is None:
        both = held & np.isfinite(lower) & np.isfinite(upper) & (lower != upper)
        if both.any():
            raise ProblemError(f"Row {both.argmax()} could stop at either obstacle. Give the result of howard.")
        values = 0.0
    values = np.ravel(values)
    nearer = np.where(abs(values - lower) <= abs(values - upper), lower, upper)
    return np.where(held, 0, choice).astype(int), held, nearer


def _per_row(given: Any, size: int, name: str) -> Any:
    array = np.asarray(given)
    if array.dtype.kind not in "biuf" or (array.ndim and array.size != size):
        raise ProblemError(f"{name} has shape {array.shape} and type {array.dtype}; give {size} numbers, one a row.")
    return np.broadcast_to(array.ravel(), size)


def _parts(matrix: Matrix) -> tuple[sparse.csr_array, Sequence[tuple[Floats, Convolution]]]:
    return (matrix._sparse, matrix._terms) if isinstance(matrix, Operator) else (matrix, ())


class _Bundle:
    """Collects named arrays and gives the manifest's references to them. Nothing is formed until `write`."""

    def __init__(self, format: str, matrices: Sequence[Matrix], toeplitz: bool | None) -> None:
        if format not in FORMATS:
            raise FormatError(f"The format {format!r} is unknown; choose from {', '.join(map(repr, FORMATS))}.")

        def too_large(kind: type) -> bool:
            entries = [sum(each.entries for _, each in _parts(one)[1] if isinstance(each, kind)) for one in matrices]
            return max(entries) > _MOST_ENTRIES or _BYTES_PER_ENTRY * sum(entries) > limit()

        self._format, self._toeplitz = format, too_large(Convolution) if toeplitz is None else toeplitz
        self._resampled = self._toeplitz and too_large(Resampled)  # only then, since these need version 2
        self._matrices = matrices
        self._items: dict[str, Any] = {}
        self._convolutions: list[Convolution] = []

    def add(self, name: str, item: Any) -> str:
        reference = name if self._format == "mat" else f"{name}.{self._format}"
        self._items[reference] = item
        return reference

    def matrix(self, name: str, matrix: Matrix) -> dict[str, Any]:
        part, terms = _parts(matrix)
        if not self._resampled:
            part = Operator(part, [term for term in terms if isinstance(term[1], Resampled)])
            terms = [term for term in terms if not isinstance(term[1], Resampled)]
        if not (terms and self._toeplitz):
            return {"sparse": self.add(name, matrix), "terms": []}
        # The sparse part gets another name, so that no program takes it for the whole matrix.
        entry: dict[str, Any] = {"sparse": self.add(f"{name}_sparse", part), "terms": []}
        for index, (weights, convolution) in enumerate(terms):
            if convolution not in self._convolutions:
                self._convolutions.append(convolution)
            reference = self.add(f"{name}_weights_{index}", weights)
            entry["terms"].append({"weights": reference, "convolution": self._convolutions.index(convolution)})
        return entry

    def equation(self, rhs: Sequence[Floats], sense: str, lower: Any = None, upper: Any = None) -> dict[str, Any]:
        controls = [
            {"matrix": self.matrix(f"A_{k}", matrix), "rhs": self.add(f"b_{k}", rhs[k])}
            for k, matrix in enumerate(self._matrices)
        ]
        sides = {name: None if x is None else self.add(name, x) for name, x in (("lower", lower), ("upper", upper))}
        return {"sense": sense, "controls": controls, **sides}

    def _convolution(self, index: int, factor: Convolution) -> dict[str, Any]:
        entry: dict[str, Any] = {
            "kernel": self.add(f"kernel_{index}", factor.kernel.ravel()),
            "extents": factor.kernel.shape,
            "shape": [int(count) for count in factor.shape],
            "edges": factor.edges,
        }
        if isinstance(factor, Resampled):
            onto, back = self.add(f"onto_{index}", factor.onto), self.add(f"back_{index}", factor.back)
            return entry | {"hidden": {"axis": factor.axis, "nodes": factor.line.size, "onto": onto, "back": back}}
        return (entry | {"hidden": None}) if self._resampled else entry

    def write(self, folder: Folder, kind: str, fields: dict[str, Any], layout: Layout | None) -> Path:
        convolutions = [self._convolution(index, each) for index, each in enumerate(self._convolutions)]
        manifest = {
            "bundle": SIGNATURE,
            "version": 2 if self._resampled else 1,
            "kind": kind,
            "format": self._format,
            "files": [MATLAB_FILE] if self._format == "mat" else list(self._items),
            "size": int(self._matrices[0].shape[0]),
            **fields,
            "convolutions": convolutions,
            "names": [] if layout is None else [None if name is None else str(name) for name in layout.names or ()],
            "grid": None if layout is None else _grid(layout),
        }
        with in_turn(Path(os.path.realpath(folder))), replacing(folder) as staging:
            if self._format == "mat":
                with writing(staging / MATLAB_FILE) as stream:
                    _matlab.write(stream, {name: _formed(item) for name, item in self._items.items()})
            else:
                for name, item in self._items.items():
                    with writing(staging / name) as stream:
                        ONE_TO_A_FILE[self._format].write(stream, _formed(item))
            with writing(staging / MANIFEST) as stream:
                stream.write(dumps(manifest).encode())
        return Path(folder)


def _grid(layout: Layout) -> dict[str, Any]:
    return {
        "order": "C",
        "regimes": None if layout.regimes is None else int(layout.regimes),
        "periodic": [bool(flag) for flag in layout.periodic],
        "axes": [axis.tolist() for axis in layout.axes],
    }


def _formed(item: Any) -> Item:
    if isinstance(item, np.ndarray):
        return np.ascontiguousarray(item, dtype=float)
    matrix = item.tocsr()
    # PETSc and MATLAB rely on sorted indices without duplicates.
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix
