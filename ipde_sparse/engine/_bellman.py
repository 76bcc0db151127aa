"""A discrete Bellman equation as users state it, checked once into the engine's form."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._types import EPS, Floats, real_array
from ..errors import IllPosedError, MonotonicityError, ProblemError
from ..parallel import Partition, over_rows, require
from .operators import Generator, Links, Operator, summarise
from .policy import OPPOSE, STOP, Equation, PolicyMatrix, Rows, Wording, make_proper, obstacles, singular, stopping


class Layout(NamedTuple):
    """Where the rows came from; the engine only carries this along for export."""

    axes: tuple[Floats, ...]
    periodic: tuple[bool, ...]
    regimes: int | None
    names: tuple[str | None, ...]


class Bellman:
    """The equation u = opt over row-wise choices π of A_π⁻¹ b_π, kept between two obstacles.

    With ``sense="min"`` that is ``max_k (A_k u - b_k) = 0``, and with ``"max"`` it is ``min_k``.

    Parameters
    ----------
    matrices : sequence
        One square matrix per control: scipy.sparse, dense, or an `Operator`. Off-diagonals are ≤ 0 and row
        sums ≥ 0. Rows may sum to zero as long as some policy is nonsingular. A row that is zero, with a zero
        right-hand side, under every control is a goal: its value is 0.
    rhs : sequence of array_like
        One right-hand side per control. An infinite entry forbids that control in that row.
    sense : {"min", "max"}
    lower, upper : array_like, optional
        Obstacles; infinite where there is none.

    Attributes
    ----------
    matrices : list
        Each a ``csr_array`` or an `Operator`. To change one, make a new `Bellman`.
    rhs : list of ndarray
    sense : str
    lower, upper : ndarray or None

    Examples
    --------
    >>> Bellman([[[2.0, -1.0], [-1.0, 2.0]]], [[1.0, 0.0]], lower=0.5)
    Bellman(2 rows, 1 control, sense='min', lower obstacle)
    """

    _layout: Layout | None = None
    _start: Floats | None = None
    _wording = Wording()

    def __init__(
        self,
        matrices: Sequence[Any],
        rhs: Sequence[ArrayLike],
        *,
        sense: str = "min",
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        if sparse.issparse(matrices) or not _is_sequence(matrices) or getattr(matrices, "ndim", 3) != 3:
            raise ProblemError("matrices must be a list with one matrix per control; for one control write [A], [b].")
        if not len(matrices):
            raise ProblemError("There are no controls; give at least one matrix and one right-hand side.")
        self.matrices = [_as_matrix(matrix, control) for control, matrix in enumerate(matrices)]
        size = self.matrices[0].shape[0]
        for control, matrix in enumerate(self.matrices):
            if matrix.shape[0] != size:
                raise ProblemError(
                    f"Matrix {control} has {matrix.shape[0]} rows but matrix 0 has {size}; make them equal."
                )
        self.rhs, self.sense, self.lower, self.upper = _checked_data(size, len(matrices), rhs, sense, lower, upper)
        partition = Partition(size)
        self._rows = [
            Rows(_generator(matrix, control, rhs, partition), rhs)
            for control, (matrix, rhs) in enumerate(zip(self.matrices, self.rhs, strict=True))
        ]
        self._coupled = np.any([rows.generator.outflow != rows.generator.loss for rows in self._rows], axis=0)
        self._coupled |= not self._coupled.any()
        self._require_nonsingular()

    @classmethod
    def _of(cls, equation: Equation, layout: Layout, start: Floats | None = None) -> "Bellman":
        """Wrap an equation that the assembly has checked; its matrices are formed only if asked for."""
        self, stored = cls.__new__(cls), [rows for rows in equation.choices if isinstance(rows, Rows)]
        self._rows, self._coupled, self._wording = (
            [r for r in stored if r.role < STOP],
            equation.coupled,
            equation.wording,
        )
        self.rhs, self.sense = [rows.rhs.copy() for rows in self._rows], "min" if equation.sign > 0 else "max"
        sides = {rows.role: rows.rhs.copy() for rows in stored[len(self._rows) :]}
        self.lower, self.upper = (sides.get(role) for role in (OPPOSE, STOP)[:: int(equation.sign)])
        self._layout, self._start = layout, start
        self._require_nonsingular()
        return self

    @cached_property
    def matrices(self) -> list[Any]:
        return [rows.generator.matrix(rows.shift, rows.scale) for rows in self._rows]

    def _equation(self) -> Equation:
        """The engine's form, from the data as they stand now."""
        partition = self._rows[0].generator.partition
        rhs, sense, lower, upper = _checked_data(
            partition.size, len(self._rows), self.rhs, self.sense, self.lower, self.upper, copy=False
        )
        choices = [replace(rows, rhs=b) for rows, b in zip(self._rows, rhs, strict=True)]
        if self._layout is None:
            choices = _with_goals(choices)
        if lower is not None or upper is not None:
            choices += obstacles(stopping(partition), lower, upper, sign_of(sense))
        return Equation(choices, sign_of(sense), partition, self._coupled, self._wording)

    def _require_nonsingular(self) -> None:
        equation = self._equation()
        offers = [rows for rows in equation.choices if isinstance(rows, Rows)]
        if not all(rows.leaky for rows in offers):
            action = np.argmax([np.isfinite(rows.rhs) for rows in offers], axis=0).astype(np.int32)
            matrix = PolicyMatrix(offers)
            matrix._select(offers, action)
            if (stuck := make_proper(equation, offers, matrix, action, None)[1]).any():
                raise singular(equation, int(stuck.argmax()), "under every policy")

    def __repr__(self) -> str:
        count = len(self.rhs)
        sides = "".join(f", {name} obstacle" for name in ("lower", "upper") if getattr(self, name) is not None)
        return f"Bellman({self.rhs[0].size:,} rows, {count} control{'s' * (count > 1)}, sense={self.sense!r}{sides})"


def sign_of(sense: str) -> float:
    if not isinstance(sense, str) or sense not in ("min", "max"):
        raise ProblemError(f"sense is {sense!r}; it must be 'min' or 'max'.")
    return 1.0 if sense == "min" else -1.0


def _is_sequence(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def as_vector(value: Any, size: int, what: str, *, finite: bool = False, copy: bool = True) -> Floats:
    """`value` as a flat float array with one entry per row and no NaN."""
    array = real_array(value.toarray() if sparse.issparse(value) else value)
    if array is None:
        raise ProblemError(f"{what} must be an array of real numbers.")
    if array.ndim and array.size != size:
        raise ProblemError(f"{what} has {array.size} entries; it needs one for each of the {size} rows.")
    vector = (
        np.array(array, dtype=float, copy=copy or not array.flags.writeable or None).ravel()
        if array.ndim
        else np.full(size, float(array))
    )
    wrong = ~np.isfinite(vector) if finite else np.isnan(vector)
    if wrong.any():
        raise ProblemError(f"{what} is {vector[wrong.argmax()]} in row {wrong.argmax()}; give a number there.")
    return vector


def _checked_data(
    size: int, controls: int, rhs: Any, sense: str, lower: Any, upper: Any, copy: bool = True
) -> tuple[list[Floats], str, Floats | None, Floats | None]:
    sign_of(sense)
    if not _is_sequence(rhs) or len(rhs) != controls:
        raise ProblemError(f"rhs must be a list with one right-hand side for each of the {controls} matrices.")
    vectors = [as_vector(b, size, f"The right-hand side of control {k}", copy=copy) for k, b in enumerate(rhs)]
    low = None if lower is None else as_vector(lower, size, "The lower obstacle", copy=copy)
    high = None if upper is None else as_vector(upper, size, "The upper obstacle", copy=copy)
    check_obstacles(low, high, "row {}".format)
    stop = high if sense == "min" else low
    forbidden = np.ones(size, dtype=bool) if stop is None else np.isinf(stop)
    for vector in vectors:
        forbidden &= np.isinf(vector)
    if forbidden.any():
        raise ProblemError(
            f"Every control is forbidden in row {forbidden.argmax()}: all its right-hand sides are infinite. "
            "Allow at least one."
        )
    return vectors, sense, low, high


def _with_goals(choices: list[Rows]) -> list[Rows]:
    """Rows that stay where they are at no cost, whatever is chosen, read u = 0 in place of 0 = 0."""
    goals = np.ones(choices[0].rhs.size, dtype=bool)
    for rows in choices:
        goals &= np.isinf(rows.rhs) | ((rows.generator.outflow == rows.generator.loss) & (rows.rhs == 0))
    for number, rows in enumerate(choices if goals.any() else ()):
        made = rows.generator
        if (empty := goals & (made.outflow <= 0)).any():
            made = Generator(made.links, np.where(empty, 1.0, made.loss), made.terms, made.partition)
            choices[number] = replace(rows, generator=made)
    return choices


def check_obstacles(lower: Floats | None, upper: Floats | None, describe: Any) -> None:
    """Raise unless some finite value lies between the obstacles in every row."""
    if lower is None and upper is None:
        return
    low, high = np.broadcast_arrays(-np.inf if lower is None else lower, np.inf if upper is None else upper)
    crossed = (low > high) | (low == np.inf) | (high == -np.inf)
    if crossed.any():
        row = int(crossed.argmax())
        raise ProblemError(
            f"The obstacles cross at {describe(row)}: lower is {low.flat[row]:g} and upper is {high.flat[row]:g}. "
            "Keep lower ≤ upper, with -inf and +inf for no obstacle."
        )


def _as_matrix(matrix: Any, control: int) -> Any:
    if not isinstance(matrix, Operator):
        matrix = matrix if sparse.issparse(matrix) and matrix.dtype.kind in "biuf" else real_array(matrix)
        if matrix is None:
            raise ProblemError(
                f"Matrix {control} is not a real matrix. Give a scipy.sparse matrix, an array or an Operator: "
                "other linear operators have no entries to check. For an Operator's transpose, give its tocsr()."
            )
    if len(matrix.shape) != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise ProblemError(f"Matrix {control} has shape {matrix.shape}; give a list of square matrices with rows.")
    require(200 * matrix.shape[0], f"An equation with {matrix.shape[0]:,} rows", "Use fewer rows.")
    if isinstance(matrix, Operator):
        return (
            Operator(_own_csr(matrix._sparse, control), matrix._terms)
            if matrix._terms
            else _own_csr(matrix._sparse, control)
        )
    return _own_csr(matrix, control)


def _own_csr(matrix: Any, control: int) -> sparse.csr_array:
    """A canonical copy with the narrowest indices, since the kernels do not check bounds."""
    copy = sparse.csr_array(matrix, dtype=float, copy=True)
    try:
        copy.check_format()
    except ValueError as error:
        raise ProblemError(f"Matrix {control} is not a valid sparse matrix ({error}); rebuild it.") from None
    copy.sum_duplicates()
    index_type = sparse.get_index_dtype(maxval=max(copy.nnz, copy.shape[0]))
    copy.indices, copy.indptr = (
        copy.indices.astype(index_type, copy=False),
        copy.indptr.astype(index_type, copy=False),
    )
    return copy


def _generator(matrix: Any, control: int, rhs: Floats, partition: Partition) -> Generator:
    """Check one control's signs and row sums."""
    entries, terms = (matrix._sparse, matrix._terms) if isinstance(matrix, Operator) else (matrix, ())
    loss, links = np.zeros(partition.size), Links(entries.indptr, entries.indices, np.empty(entries.nnz))
    if wrong := [p for p in over_rows(summarise, loss.size, *Links.of(entries), loss, links.weights) if p >= 0]:
        place, row = wrong[0], np.searchsorted(entries.indptr, wrong[0], side="right") - 1
        value = entries.data[place]
        raise (MonotonicityError if np.isfinite(value) else IllPosedError)(
            f"Matrix {control} has the entry {value:g} in row {row}, column {entries.indices[place]}. "
            "Entries must be finite and off-diagonals ≤ 0: upwind the drift, and pass I - dt·L rather than L."
        )
    for weights, factor in terms:
        if not (weights <= 0).all() or not np.isfinite(weights).all():
            raise MonotonicityError(
                f"Matrix {control} adds a convolution in row {np.argmax(~np.isfinite(weights) | (weights > 0))}, "
                "where it must subtract one; pass I - dt·J rather than J."
            )
        loss += weights * factor.inside
    generator = Generator(links, loss, tuple((-weights, factor) for weights, factor in terms), partition)
    slack = EPS * (np.diff(entries.indptr) + 8 + 64 * len(terms)) * np.abs(generator.outflow - loss)
    slack += 8 * EPS * ((generator.outflow == loss) & (rhs == 0))  # a goal's 1 - p, where p is a sum
    if (short := (loss < -slack) & np.isfinite(rhs)).any():
        raise IllPosedError(
            f"Row {short.argmax()} of matrix {control} sums to {loss[short.argmax()]:g}, so the matrix is not "
            "diagonally dominant. Row sums must be ≥ 0; with a negative discount, take shorter steps."
        )
    return generator
