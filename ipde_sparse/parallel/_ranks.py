"""The ranks of an MPI job as a `Team`, with PETSc's vectors as the only means of communication.

Every collective begins with a roll call, in which each rank says what it is about to do. A rank with an error
answers the next roll call with that error instead, whichever collective the others have reached, and all raise
it. So no rank ever waits for one that has left.
"""

import atexit
import contextlib
import faulthandler
import functools
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Floats, Ints
from ..errors import IPDEError, ProblemError
from ._launcher import RELAYED, end_job_on_uncaught_error
from ._team import Partition, Team

_NUMBERS = 6  # that one roll call can carry
PATIENCE = 30.0  # seconds that a rank which failed inside PETSc waits for the others to come out
_SAME = "With linear_solver='petsc', every rank must make the same solves, with the same arguments."


class Call(IntEnum):
    """What a rank is about to do."""

    FAIL, EXIT, BEGIN, END, REDUCE, COMMUNICATE = range(6)


class Alone(Team):
    """One process, which needs no roll calls."""

    def __init__(self) -> None:
        self._releases: list[contextlib.ExitStack] = []

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        self._releases.append(contextlib.ExitStack())
        try:
            with super().together():
                yield
        finally:
            self._releases.pop().close()

    @contextlib.contextmanager
    def communicating(self) -> Iterator[None]:
        """A stretch of collective PETSc calls. Work that can fail in one rank belongs outside it."""
        yield

    def afterwards(self, release: Callable[[], object]) -> None:
        """Call `release` when the present `together` ends.

        Ranks must destroy objects in the same order. And PETSc puts off destroying what Python collects, perhaps
        until the interpreter is gone, when a shell matrix crashes the process.
        """
        self._releases[-1].callback(release)


@functools.cache
def world(petsc: Any) -> Alone:
    """The team of all ranks; there is one, since solves nest."""
    return Ranks(petsc) if petsc.COMM_WORLD.size > 1 else Alone()


class Gatherer:
    """Joins the ranks' arrays, of fixed lengths, in the order of the ranks."""

    def __init__(self, petsc: Any, comm: Any, length: int) -> None:
        self._petsc = petsc
        self._part = petsc.Vec().createMPI((length, None), comm=comm)
        self._scatter, whole = petsc.Scatter.toAll(self._part)
        whole.destroy()

    def __call__(self, part: Any) -> Floats:
        self._part.array[:] = part
        out = np.empty(self._part.size)
        whole = self._petsc.Vec().createWithArray(out, comm=self._petsc.COMM_SELF)
        self._scatter.scatter(self._part, whole)
        whole.destroy()
        return out

    def sum(self, whole: Floats) -> Floats:
        """This rank's part of the sum of all ranks' `whole`."""
        self._part.array[:] = 0
        addend = self._petsc.Vec().createWithArray(whole, comm=self._petsc.COMM_SELF)
        self._scatter.scatter(addend, self._part, addv=True, mode=True)  # in reverse
        addend.destroy()
        return self._part.array_r.copy()

    def destroy(self) -> None:
        self._scatter.destroy()
        self._part.destroy()


class Ranks(Alone):
    def __init__(self, petsc: Any) -> None:
        self.petsc, self.rank, self.count = petsc, petsc.COMM_WORLD.rank, petsc.COMM_WORLD.size
        self._comm = petsc.COMM_WORLD.duplicate()  # so that a roll call never meets a message of the solver's
        self._roll = Gatherer(petsc, self._comm, 1 + _NUMBERS)
        super().__init__()
        self._failure: BaseException | None = None  # known to all, until the `together` that it ends is left
        self._stranded = False  # whether the others may still be inside PETSc
        end_job_on_uncaught_error()
        atexit.register(self._exit, os.getpid())

    def max(self, *numbers: float) -> tuple[float, ...]:
        return tuple(self.each(*numbers).max(axis=0).tolist())

    def each(self, *numbers: float) -> Floats:
        """Every rank's numbers, one row per rank. Collective."""
        return self._call(Call.REDUCE, *numbers)

    def broadcast(self, message: bytes, source: int) -> bytes:
        """The message of rank `source`. Collective, and only to follow a roll call."""
        part = np.frombuffer(message if self.rank == source else b"", dtype=np.uint8)
        gather = Gatherer(self.petsc, self._comm, part.size)
        whole = gather(part)
        gather.destroy()
        return whole.astype(np.uint8).tobytes()

    def partition(self, size: int, blocks: list[range]) -> Partition:
        return Blocks(self, size, blocks)

    @contextlib.contextmanager
    def communicating(self) -> Iterator[None]:
        self._call(Call.COMMUNICATE)
        try:
            yield
        except BaseException:
            self._stranded = True
            raise

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        try:
            self._call(Call.BEGIN)
        finally:
            if not self._releases:
                self._failure = None
        with super().together():
            try:
                yield
            except BaseException as error:
                if self._failure is None:
                    self._report(error)
                raise
            else:
                self._call(Call.END)
            finally:
                self._failure = None

    def _call(self, call: Call, *numbers: float, error: BaseException | None = None) -> Floats:
        """One roll call: all ranks' `numbers`, or an error that all ranks raise."""
        if self._failure is None:
            table = self._answers(call, *numbers)
            self._failure = self._verdict(table[:, 0], error)
        if self._failure is not None:
            # Raised again if it was suppressed on the way, for the rank that it came from has left.
            raise self._failure
        return table[:, 1 : 1 + len(numbers)]

    def _answers(self, call: Call, *numbers: float) -> Floats:
        return self._roll([call, *numbers, *[0.0] * (_NUMBERS - len(numbers))]).reshape(self.count, -1)

    def _verdict(self, calls: Floats, error: BaseException | None) -> BaseException | None:
        verdict: BaseException
        if (calls == Call.FAIL).any():
            source = int(np.argmax(calls == Call.FAIL))
            message = self.broadcast(_packed(error) if error is not None else b"", source)
            if error is not None and source == self.rank:
                return error
            verdict = _unpacked(message)
            verdict.add_note(f"Raised in rank {source} of {self.count}.")
        elif (calls == calls[0]).all():
            return None
        else:
            source = int(np.argmax(calls != Call.EXIT))
            fault = (
                f"Rank {np.argmax(calls == Call.EXIT)} ended its script while others were solving"
                if (calls == Call.EXIT).any()
                else f"Rank {np.argmax(calls != calls[0])} is out of step with rank 0"
            )
            verdict = ProblemError(f"{fault}. {_SAME}")
        setattr(verdict, RELAYED, source != self.rank)
        return verdict

    def _report(self, error: BaseException) -> None:
        """Answer the next roll call with `error`, and raise the error that the ranks agree on."""
        stranded, self._stranded = self._stranded, False
        if stranded:
            # The others come only if they failed alike. This timer needs no interpreter lock, which PETSc holds.
            print(f"Rank {self.rank}: {error}", file=sys.stderr, flush=True)
            faulthandler.dump_traceback_later(PATIENCE, exit=True, file=2)
        try:
            self._call(Call.FAIL, error=error)
        finally:
            if stranded:
                faulthandler.cancel_dump_traceback_later()

    def _exit(self, process: int) -> None:
        """Answer roll calls until all ranks have ended their scripts."""
        if process == os.getpid() and not self.petsc.Sys.isFinalized():
            while ((calls := self._answers(Call.EXIT)[:, 0]) != Call.EXIT).any():
                self._verdict(calls, None)
            self._roll.destroy()
            self._comm.destroy()  # collective, so it cannot be left to the garbage collector


def _packed(error: BaseException) -> bytes:
    """The error itself where it can be pickled, and its words in any case."""
    try:
        whole = pickle.dumps(error)
    except Exception:
        whole = b""
    return pickle.dumps((whole, type(error).__name__, str(error)))


def _unpacked(message: bytes) -> BaseException:
    whole, name, words = pickle.loads(message)
    with contextlib.suppress(Exception):
        if str(error := pickle.loads(whole)) == words:
            return error
    return IPDEError(f"{name}: {words}")


class Blocks(Partition):
    """Each rank owns a few blocks of rows. PETSc numbers the rows rank by rank instead."""

    def __init__(self, team: Ranks, size: int, blocks: list[range]) -> None:
        super().__init__(size)
        self._team, self._blocks = team, blocks
        if np.ptp(team.each(size, len(blocks)), axis=0).any():
            raise ProblemError(f"The ranks were given problems of different sizes. {_SAME}")
        if size < team.count:
            raise ProblemError(f"The equation has fewer rows ({size}) than processes ({team.count}); use fewer.")
        bounds = np.stack([team.each(block.start, len(block)) for block in blocks], axis=1)
        self._starts, self._lengths = bounds.reshape(-1, 2).T.astype(np.int64)  # of all blocks, in PETSc's order
        self._places = np.cumsum(self._lengths) - self._lengths
        self._order = np.argsort(self._starts)
        with team.communicating():
            self._gather = Gatherer(team.petsc, team.petsc.COMM_WORLD, sum(map(len, blocks)))
        team.afterwards(self._gather.destroy)

    @cached_property
    def indices(self) -> Ints:
        index_type = sparse.get_index_dtype(maxval=self.size)
        return np.concatenate([np.arange(block.start, block.stop, dtype=index_type) for block in self._blocks])

    def local(self, whole: Any) -> Any:
        parts = [whole[block.start : block.stop] for block in self._blocks]
        if len(parts) == 1:
            return parts[0]
        return sparse.vstack(parts, format="csr") if sparse.issparse(whole) else np.concatenate(parts)

    def gather(self, local: Any) -> Any:
        with self._team.communicating():
            joined = self._gather(local)
        if len(self._blocks) > 1:
            joined = np.concatenate([joined[self._places[i] :][: self._lengths[i]] for i in self._order])
        return joined.astype(local.dtype, copy=False)

    def sum(self, whole: Any) -> Any:
        blocks = zip(self._starts, self._lengths, strict=True)
        joined = np.concatenate([whole[start : start + length] for start, length in blocks])
        with self._team.communicating():
            return self._gather.sum(joined)

    def max(self, *numbers: float) -> tuple[float, ...]:
        return self._team.max(*numbers)

    def worst(self, number: float, words: str) -> tuple[float, str]:
        numbers = self._team.each(number)[:, 0]
        return float(numbers.max()), self._team.broadcast(words.encode(), int(numbers.argmax())).decode()

    def renumbered(self, rows: Ints) -> Ints:
        """PETSc's numbers for `rows`."""
        if len(self._blocks) == 1:
            return rows
        shifts = (self._places - self._starts)[self._order].astype(rows.dtype)
        return rows + shifts[np.searchsorted(self._starts[self._order], rows, side="right") - 1]

    def put(self, local: Floats, whole: Floats) -> None:
        """Write the owned rows of `whole`."""
        first = 0
        for block in self._blocks:
            whole[block.start : block.stop] = local[first : first + len(block)]
            first += len(block)
