"""Which rows this process owns.

Matrices, right-hand sides and policies exist for the owned rows only; the vector of values is whole in every
process. This base class is the single process that owns everything, so one code path serves both.
"""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Ints


class Partition:
    """The rows `indices` (increasing) of a system with `size` rows."""

    def __init__(self, size: int) -> None:
        self.size = size

    @cached_property
    def indices(self) -> Ints:
        return np.arange(self.size, dtype=sparse.get_index_dtype(maxval=self.size))

    def local(self, whole: Any) -> Any:
        """The owned rows of a vector or a CSR matrix."""
        return whole

    def gather(self, local: Any) -> Any:
        """The whole vector, of the same dtype, from every process's rows. Collective."""
        return local

    def sum(self, whole: Any) -> Any:
        """The owned rows of the sum of every process's whole vector. Collective."""
        return whole

    def max(self, *numbers: float) -> tuple[float, ...]:
        """The largest of each number over all processes. Collective."""
        return numbers

    def worst(self, number: float, words: str) -> tuple[float, str]:
        """The largest `number` over all processes, with the `words` of the one that has it. Collective."""
        return number, words


class Team:
    """The processes that share one solve."""

    rank = 0
    count = 1

    def share(self, count: int) -> range:
        """This process's part of ``range(count)``."""
        return range(count * self.rank // self.count, count * (self.rank + 1) // self.count)

    def max(self, *numbers: float) -> tuple[float, ...]:
        """The largest of each number over all processes. Collective."""
        return numbers

    def partition(self, size: int, blocks: list[range]) -> Partition:
        """The partition in which this process owns the rows in `blocks`. Collective."""
        return Partition(size)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """A stretch of work in which an error in one process is raised in all."""
        try:
            yield
        except SystemError as error:  # how numba reports Ctrl-C while a kernel hands back its arrays
            cause: BaseException = error
            while cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None
