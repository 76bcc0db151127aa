"""Telling quickly whether the lines of a Matrix Market file are so plain that SciPy cannot misread them.

All lines are matched at once, with one bit for each character. A cursor starts on every line and moves over what
should come next; adding it to a run of ones carries it past that run. One that meets anything else is dropped.
"""

from typing import Any

import numpy as np

from ..parallel import over_rows

_BLOCK = 1 << 19  # bytes; its arrays stay in the processor's cache


def count_plain(path: str, start: int, stop: int, indices: int, integers: bool) -> int | None:
    """The entries between two byte offsets, if each line is blank or has `indices` indices and one decimal number."""

    def count(first: int, last: int) -> list[int | None]:
        """Of the lines that begin in a range."""
        counts = []
        with open(path, "rb") as stream:
            stream.seek(start + first - 1)
            if len(stream.readline(_BLOCK)) == _BLOCK:
                return [None]
            while (left := start + last - stream.tell()) > 0:
                block, rest = stream.read(min(left, _BLOCK) - 1), stream.readline(_BLOCK)
                if len(rest) in (0, _BLOCK):
                    return [None]
                padding = b"\n" * (64 - (len(block) + len(rest)) % 64)
                counts.append(_count(b"".join([block, rest, padding]), indices, integers))
        return counts

    counts = [each for part in over_rows(count, stop - start) for each in part]
    return None if None in counts else sum(filter(None, counts))


def _count(lines: bytes, indices: int, integers: bool) -> int | None:
    text = np.frombuffer(lines, np.uint8)

    def where(characters: bytes) -> Any:
        bits = np.zeros(text.size // 64, np.uint64)
        for character in characters:
            if character in lines:
                bits |= _packed(text == character)
        return bits

    digits, blanks, ends, signs = _packed(text - ord("0") < 10), where(b" \t\r"), where(b"\n"), where(b"+-")
    cursors = _next(ends)
    cursors[0] |= 1
    cursors = _past(cursors, blanks)
    entries = int(np.bitwise_count(ends).sum() - np.bitwise_count(cursors & ends).sum())
    if not indices and np.any(_past(_next(cursors & signs), where(b"0.")) & ~digits):
        return None  # SciPy loses the sign of a zero in a dense array
    for _ in range(indices):
        cursors = _past(_past(cursors & digits, digits) & blanks, blanks)
    cursors = _past(_past_one(cursors, signs) & digits, digits)
    if not integers and (points := where(b".")).any():
        cursors = _past(_past_one(cursors, points), digits)
    if not integers and (letters := where(b"eE")).any():
        cursors = cursors & ~letters | _past(_past_one(_next(cursors & letters), signs) & digits, digits)
    return entries if np.bitwise_count(_past(cursors, blanks) & ends).sum() == entries else None


def _packed(flags: Any) -> Any:
    return np.packbits(flags, bitorder="little").view("<u8")


def _next(cursors: Any) -> Any:
    moved = cursors << 1
    moved[1:] |= cursors[:-1] >> 63
    return moved


def _past_one(cursors: Any, optional: Any) -> Any:
    return cursors & ~optional | _next(cursors & optional)


def _past(cursors: Any, run: Any) -> Any:
    """A carry crosses one word only, so a run of over 64 may drop its cursor."""
    total = cursors + run
    total[1:] += total[:-1] < run[:-1]
    return total & ~run
