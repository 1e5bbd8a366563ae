"""Stores a table's text in one byte buffer. A Python string for each cell would take over ten times the file's size."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self, overload

import numpy as np

from qpinn.arrays import Array

# The bytes that end a cell, and the last cell of a row. Neither occurs in UTF-8.
CELL_END, ROW_END = b"\xff", b"\xfe"
_AT_ONCE = 65_536
# Cells of up to this many bytes are handled as the rows of a byte matrix. No number or date is longer.
_WIDEST = 64


def packed(rows: Iterable[Iterable[str]]) -> bytes:
    """Encode rows as the bytes that `Rows` stores. The surrogate escapes become `CELL_END` and `ROW_END`."""
    return "".join(["\udcff".join(row) + "\udcfe" for row in rows]).encode(errors="surrogateescape")


@dataclass(frozen=True, eq=False, repr=False)
class Rows(Sequence[list[str]]):
    """Rows of text cells, stored in one buffer.

    Cell k is `text[starts[k] : starts[k + 1] - 1]`. Row r has the `widths[r]` cells from `firsts[r]` on. Indexing by a
    slice or an array of row numbers gives a view, and a row is decoded into strings only when it is asked for.
    """

    text: bytearray
    starts: Array
    firsts: Array
    widths: Array

    @classmethod
    def of(cls, rows: Iterable[Iterable[str]]) -> Self:
        remaining = iter(rows)
        return cls.joined(iter(lambda: packed(islice(remaining, 1024)), b""))

    @classmethod
    def joined(cls, parts: Iterable[bytes]) -> Self:
        """Build the rows from byte strings in the form that `packed` returns."""
        text, starts, is_last = bytearray(), [np.zeros(1, np.uint32)], [np.ones(1, bool)]
        for part in parts:
            letters = np.frombuffer(part, np.uint8)
            ends = np.flatnonzero(letters >= ROW_END[0])
            starts.append((ends + len(text) + 1).astype(np.uint32))
            is_last.append(letters[ends] == ROW_END[0])
            text += part
        text += bytes(_WIDEST)
        firsts = np.flatnonzero(np.concatenate(is_last)).astype(np.uint32)
        return cls(text, np.concatenate(starts), firsts[:-1], np.diff(firsts))

    def __len__(self) -> int:
        return len(self.firsts)

    @overload
    def __getitem__(self, which: int) -> list[str]: ...
    @overload
    def __getitem__(self, which: slice | Array) -> Self: ...
    def __getitem__(self, which: Any) -> Any:
        if not isinstance(which, int | np.integer):
            return replace(self, firsts=self.firsts[which], widths=self.widths[which])
        first = self.firsts[which]
        row = self.text[self.starts[first] : self.starts[first + self.widths[which]] - 1]
        return row.decode(errors="surrogateescape").split("\udcff")

    def __iter__(self) -> Iterator[list[str]]:
        return (self[row] for row in range(len(self)))

    def column(self, place: int) -> "Cells":
        return Cells(self, place)


@dataclass(frozen=True, eq=False, repr=False)
class Cells(Sequence[str]):
    """Column number `place` of `rows`. Its cell is the empty string where a row is too short."""

    rows: Rows
    place: int

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Cells":
        return Rows.of([cell] for cell in cells).column(0)

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, which: int) -> str: ...
    @overload
    def __getitem__(self, which: slice | Array) -> Self: ...
    def __getitem__(self, which: Any) -> Any:
        if isinstance(which, int | np.integer):
            return next(iter(self[np.array([which])]))
        return replace(self, rows=self.rows[which])

    def __iter__(self) -> Iterator[str]:
        for block in range(0, len(self), 1024):
            yield from (cell.decode(errors="replace") for cell in self[block : block + 1024]._as_bytes().tolist())

    def blocks(self) -> Iterator[Array]:
        """Yield the cells' bytes in arrays, each of a fixed-width type unless it has a cell longer than `_WIDEST`."""
        return (self[start : start + _AT_ONCE]._as_bytes() for start in range(0, len(self), _AT_ONCE))

    def _as_bytes(self) -> Array:
        rows, is_there = self.rows, self.rows.widths > self.place
        cells = np.where(is_there, rows.firsts + self.place, 0)
        starts = rows.starts[cells]
        lengths = (rows.starts[cells + 1] - starts - 1) * is_there
        if (width := int(lengths.max(initial=1))) > _WIDEST:
            return np.array([bytes(rows.text[a : a + n]) for a, n in zip(starts, lengths, strict=True)], object)
        # View the text as overlapping windows of `width` bytes, and take the window at the start of each cell.
        found = np.ndarray(len(rows.text) - width, f"S{width}", rows.text, strides=(1,))[starts]
        letters_of(found)[:] *= np.arange(width, dtype=np.uint8) < lengths.astype(np.uint8)[:, None]
        return found

    @property
    def is_blank(self) -> bool:
        is_in = (cell for block in self.blocks() for cell in block[block != b""].tolist())
        return not any(cell.decode(errors="replace").strip() for cell in is_in)

    def distinct(self, key: Callable[[Array], Array] = lambda block: block) -> tuple[list[str], Array]:
        """Return the first cell with each distinct key, and every cell's index in that list.

        `key` maps a fixed-width block of cells to their keys. By default a cell is its own key.
        """
        known: dict[bytes, int] = {}
        places = [np.zeros(0, np.int32)]
        for block in self.blocks():
            keys = block if block.dtype == object else key(block)
            # Equal cells mostly come in runs, so only the first of each run is looked up.
            heads = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
            own = np.array([known.setdefault(each, len(known)) for each in keys[heads].tolist()], np.int32)
            places.append(own.repeat(np.diff(heads, append=len(keys))))
        codes = np.concatenate(places)
        return list(self[np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))]), codes


def letters_of(block: Array) -> Array:
    """View a fixed-width block of cells as a matrix of bytes, of shape (cells, width)."""
    return block.view(np.uint8).reshape(len(block), block.itemsize)
