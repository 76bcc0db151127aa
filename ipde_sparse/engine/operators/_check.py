"""Is a matrix a weakly chained diagonally dominant M-matrix?

    a_ii > 0,    a_ij <= 0 for j != i,    s_i = Σ_j a_ij >= 0,

and from every row a path of non-zero entries leads to a row with s_i > 0. Given the signs and the sums, the
path condition holds exactly when the matrix is nonsingular, and the inverse is then non-negative.

Signs are tested exactly. A row sum counts as zero while it is within the rounding error of adding up that
row, so the verdict does not depend on how rows are scaled. Time and memory are linear in what is stored: a
convolution is examined through its kernel.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, overload

import numpy as np
from scipy import sparse

from ..._types import Flags, Floats, Ints
from ...errors import ProblemError
from ...parallel import require
from ._convolution import Convolution
from ._operator import Operator

_RULES = {
    "finite": "the entry {value} is not finite",
    "off-diagonal": "the off-diagonal entry {value} has the wrong sign",
    "diagonal": "the diagonal entry {value} is not positive",
    "row sum": "the row sum {value} has the wrong sign",
    "singular": "the row sum {value} is zero up to round-off, like that of every row it leads to: singular",
}
_SHOWN = 5
_EPSILON = float(np.finfo(float).eps)
_SAMPLED_ENTRIES = 2_000_000
_SAMPLED_OFFSETS = 8

Terms = list[tuple[Floats, Convolution]]


class Violation(NamedTuple):
    """One broken rule. For a rule about a whole row, `column` equals `row` and `value` is the row sum."""

    row: int
    column: int
    value: float
    rule: str


class Found(NamedTuple):
    """Every violation of one rule."""

    rule: str
    rows: Ints
    columns: Ints
    values: Floats


class Violations(Sequence[Violation]):
    """A read-only list, kept as arrays because a bad matrix can break a rule in millions of places."""

    def __init__(self, groups: Sequence[Found]) -> None:
        self._groups = [group for group in groups if group.rows.size]

    def __len__(self) -> int:
        return sum(group.rows.size for group in self._groups)

    @overload
    def __getitem__(self, index: int) -> Violation: ...
    @overload
    def __getitem__(self, index: slice) -> list[Violation]: ...
    def __getitem__(self, index: int | slice) -> Violation | list[Violation]:
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        position = range(len(self))[index]
        for group in self._groups:
            if position < group.rows.size:
                break
            position -= group.rows.size
        rule, rows, columns, values = group
        return Violation(int(rows[position]), int(columns[position]), float(values[position]), rule)

    def __iter__(self) -> Iterator[Violation]:
        for rule, rows, columns, values in self._groups:
            for row, column, value in zip(rows, columns, values, strict=True):
                yield Violation(int(row), int(column), float(value), rule)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and list(self) == list(other)

    def __repr__(self) -> str:
        more = [f"... {len(self) - _SHOWN:,} more"] if len(self) > _SHOWN else []
        return f"[{', '.join([*map(repr, self[:_SHOWN]), *more])}]"


def explain(violation: Violation) -> str:
    """What is wrong, in words, without the place."""
    return _RULES[violation.rule].format(value=f"{violation.value:.6g}")


@dataclass(frozen=True, repr=False)
class Report:
    """The verdict of `check_m_matrix`; true when the matrix passes."""

    violations: Sequence[Violation]

    @property
    def ok(self) -> bool:
        """Whether no rule is broken."""
        return not self.violations

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.ok:
            return "ok: a nonsingular, diagonally dominant M-matrix"
        count = len(self.violations)
        lines = [f"not a nonsingular, diagonally dominant M-matrix: {count:,} violation{'s' * (count > 1)}"]
        lines += [f"  row {v.row}, column {v.column}: {explain(v)}" for v in self.violations[:_SHOWN]]
        if count > _SHOWN:
            lines.append(f"  and {count - _SHOWN:,} more")
        return "\n".join(lines)


def check_m_matrix(A: Any) -> Report:
    """Check that a matrix is a nonsingular, diagonally dominant M-matrix, in linear time.

    Parameters
    ----------
    A : sparse matrix, array_like, or an operator of this library
        Square and real. Duplicate entries are summed; `A` is not modified.

    Returns
    -------
    Report
        Has ``ok`` and ``violations``, a sequence of ``(row, column, value, rule)`` ordered by rule and
        then by row. The rules are ``"finite"``, ``"off-diagonal"`` (must be <= 0), ``"diagonal"`` (> 0),
        ``"row sum"`` (>= 0) and ``"singular"`` (no path leads from the row to one with a positive sum).
        For the last two, ``column`` is the row and ``value`` its sum. Of a large convolution with the
        wrong sign, only the first rows' off-diagonal entries are listed.

    Examples
    --------
    >>> check_m_matrix([[2, -1], [-1, 1]]).ok
    True
    >>> check_m_matrix([[2, 0.5], [-1, 1]]).violations
    [Violation(row=0, column=1, value=0.5, rule='off-diagonal')]
    >>> check_m_matrix([[1, -1], [-1, 1]]).violations[0].rule
    'singular'
    """
    scan = Scan(A)
    groups = [
        scan.not_finite,
        scan.wrong_signs,
        whole_rows("diagonal", scan.diagonal <= 0, scan.diagonal),
        whole_rows("row sum", scan.sums < -scan.allowance, scan.sums),
    ]
    # A faulty row ends a path too, so that one fault is not echoed by every row that leads to it.
    ends = scan.sums > scan.allowance
    for group in groups:
        ends[group.rows] = True
    groups.append(whole_rows("singular", ~scan.leading_to(ends), scan.sums))
    return Report(Violations(groups))


def whole_rows(rule: str, broken: Flags, values: Floats) -> Found:
    rows = np.flatnonzero(broken)
    return Found(rule, rows, rows, values[rows])


class Scan:
    """What the rules ask about a matrix whose off-diagonal entries should have the sign `sign`."""

    def __init__(self, A: Any, sign: int = -1) -> None:
        matrix, terms, epsilon = split_operator(A)
        self.size: int = matrix.shape[0]
        self.not_finite = _entries("finite", matrix, ~np.isfinite(matrix.data))
        for weights, _ in terms:
            if not self.not_finite.rows.size:
                self.not_finite = whole_rows("finite", ~np.isfinite(weights), weights)

        ones = np.ones(self.size)
        self.diagonal: Floats = matrix.diagonal()
        self.sums: Floats = matrix @ ones
        with np.errstate(invalid="ignore", over="ignore"):
            # Rounding each entry costs a few units of its own precision; adding costs one unit per entry.
            units = 4 * epsilon + np.diff(matrix.indptr) * (_EPSILON / 2)
            self.allowance: Floats = units * (abs(matrix) @ ones).clip(max=np.finfo(float).max)
            for weights, convolution in terms:
                kernel = convolution.kernel
                self.diagonal += weights * convolution.diagonal
                self.sums += weights * convolution.inside
                self.allowance += _EPSILON * (8 + np.sqrt(kernel.size)) * kernel.sum() * abs(weights)
        self.sums[self.not_finite.rows] = self.diagonal[self.not_finite.rows] = np.nan

        self._matrix, self._terms = _settle_signs(matrix, terms, sign)
        self.wrong_signs = _wrong_signs(self._matrix, sign)

    def leading_to(self, ends: Flags) -> Flags:
        """The rows from which a path of non-zero entries leads to one of `ends`."""
        if ends.all() or not ends.any():
            return ends
        graph = self._matrix != 0
        # A few offsets of each kernel let one search go far; whole kernels then add what it missed.
        for weights, convolution in self._terms:
            graph = graph + (_rows_of(convolution, np.flatnonzero(weights), _SAMPLED_OFFSETS) != 0)
        backwards = graph.T.tocsr()
        reached = _search(backwards, ends)
        patterns = [(weights != 0, each.pattern()) for weights, each in self._terms]
        while not reached.all():
            grown = reached.copy()
            for active, pattern in patterns:
                grown |= active & (pattern.apply(reached.astype(float)) > 0.5)
            if np.array_equal(grown, reached):
                break
            reached = _search(backwards, grown)
        return reached


def split_operator(A: Any) -> tuple[sparse.csr_array, Terms, float]:
    """A private canonical copy of the sparse part, the convolutions, and the precision of the entries."""
    terms: Terms = []
    if isinstance(A, Operator):
        A, terms = A._sparse, list(A._terms)
    elif not sparse.issparse(A):
        given = type(A).__name__
        try:
            A = A.tocsr() if hasattr(A, "tocsr") else np.asarray(A)
        except ValueError:
            raise ProblemError("The rows of the matrix differ in length; give a square matrix.") from None
        if A.dtype.kind not in "biufc":
            raise ProblemError(f"Cannot read numbers from this {given}; give a sparse matrix or an array.")
    if A.dtype.kind == "c":
        raise ProblemError("The matrix is complex; give a real one.")
    if len(A.shape) != 2 or A.shape[0] != A.shape[1] or A.shape[0] == 0:
        raise ProblemError(f"The matrix has shape {A.shape}; give a square one with at least one row.")
    require(80.0 * A.shape[0], f"Checking a matrix of {A.shape[0]:,} rows", "Check a smaller one.")
    epsilon = max(float(np.finfo(A.dtype).eps), _EPSILON) if A.dtype.kind == "f" else _EPSILON
    # The copy comes first: SciPy's conversions may sort and sum their argument in place.
    matrix = sparse.csr_array(A.copy().astype(float, copy=False))
    matrix.sum_duplicates()
    return matrix, terms, epsilon


def _entries(rule: str, matrix: sparse.csr_array, chosen: Flags) -> Found:
    places = np.flatnonzero(chosen)
    rows = np.searchsorted(matrix.indptr, places, side="right") - 1
    return Found(rule, rows, matrix.indices[places], matrix.data[places])


def _wrong_signs(matrix: sparse.csr_array, sign: int) -> Found:
    rows = np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    wrong = (sign * matrix.data < 0) & (rows != matrix.indices) & np.isfinite(matrix.data)
    return _entries("off-diagonal", matrix, wrong)


def _settle_signs(matrix: sparse.csr_array, terms: Terms, sign: int) -> tuple[sparse.csr_array, Terms]:
    """Move into the sparse part the rows in which parts of opposite sign might cancel."""
    if not terms:
        return matrix, terms
    terms = [(np.where(np.isfinite(weights), weights, 0), each) for weights, each in terms]
    doubtful = np.any([sign * weights < 0 for weights, _ in terms], axis=0)
    doubtful[_wrong_signs(matrix, sign).rows] = True
    rows = np.flatnonzero(doubtful)
    if not rows.size:
        return matrix, terms
    width = max(1, sum(np.count_nonzero(each.kernel) for _, each in terms))

    def formed(chosen: Ints) -> sparse.csr_array:
        require(
            64.0 * chosen.size * width,
            f"Forming the {chosen.size:,} rows in which parts of opposite sign meet",
            "Check the operator on a coarser grid.",
        )
        kept = ~doubtful
        kept[chosen] = True
        total = sparse.diags_array(kept.astype(float)) @ matrix
        for weights, convolution in terms:
            total = total + sparse.diags_array(weights) @ _rows_of(convolution, chosen)
        total.sum_duplicates()
        return total

    # One wrong entry decides the verdict, and forming every row could take quadratic time.
    sample = rows[: max(1, _SAMPLED_ENTRIES // width)]
    settled = formed(sample)
    if sample.size < rows.size:
        if _wrong_signs(settled, sign).rows.size:
            # The rows left out keep their links, with the right sign, so that paths still pass through them.
            doubtful[sample] = False
            return settled + sparse.diags_array(sign * doubtful.astype(float)) @ abs(matrix), terms
        settled = formed(rows)
    return settled, [(np.where(doubtful, 0, weights), each) for weights, each in terms]


def _rows_of(convolution: Convolution, rows: Ints, most: int | None = None) -> sparse.csr_array:
    """The convolution's matrix, zero but for `rows`, from its `most` heaviest offsets (default: all)."""
    offsets, weights = convolution.stencil()
    kept = slice(None) if most is None else np.argsort(-weights)[:most]
    links = convolution.links(rows, offsets[:, kept], weights[kept]).tocoo()
    return sparse.csr_array((links.data, (rows[links.row], links.col)), shape=(convolution.size,) * 2)


def _search(graph: sparse.csr_array, sources: Flags) -> Flags:
    """The nodes that `graph` reaches from any source: one breadth-first search from an added node."""
    from scipy.sparse.csgraph import breadth_first_order

    size = sources.size
    indices = np.concatenate([graph.indices, np.flatnonzero(sources)])
    indptr = np.append(graph.indptr, indices.size)
    joined = sparse.csr_array((np.ones(indices.size), indices, indptr), shape=(size + 1, size + 1))
    reached = np.zeros(size + 1, dtype=bool)
    reached[breadth_first_order(joined, size, return_predecessors=False)] = True
    return reached[:size]
