"""The kinds of field in a form. Each turns what a file stores into what the browser shows, and back.

A field keeps text as it was typed, even if it is wrong: only the library reads figures.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NamedTuple

from qpinn.errors import InputError, quoted
from qpinn.planning.bills import bill_table, listed

Cells = list[str]


class Column(NamedTuple):
    """With `options`, each with its label, it is a choice. If it `names_series`, those that were read are offered."""

    label: str
    example: str = ""
    options: Mapping[str, str] = {}
    names_series: bool = False


@dataclass(frozen=True)
class Field:
    """A line of text. `name` is its key, with a dot if that is in a table. `default` says what an empty one means.
    `said` is the name by which the library's messages call it, if not by its key."""

    kind: ClassVar[str] = "text"
    name: str
    label: str
    hint: str = ""
    _: KW_ONLY
    default: str = ""
    said: str = ""
    options: Mapping[str, str] = field(default_factory=dict)
    may_name_file: bool = False

    def shown(self, stored: Any) -> Any:
        return _as_text(stored)

    def stored(self, typed: Any) -> Any:
        """None leaves the key out."""
        return _text(typed).strip() or None

    def in_words(self, shown: Any) -> str:
        return shown or (f"{self.default} (assumed)" if self.default else "none")


@dataclass(frozen=True)
class Editor(Field):
    """The text of a whole file."""

    kind = "editor"

    def stored(self, typed: Any) -> Any:
        return _text(typed)


@dataclass(frozen=True)
class Flag(Field):
    kind = "flag"
    is_on: bool = False

    def shown(self, stored: Any) -> Any:
        return self.is_on if stored is None else stored is True

    def stored(self, typed: Any) -> Any:
        if not isinstance(typed, bool):
            raise InputError(f"{quoted(typed)} is not true or false. Give one of them.")
        return None if typed == self.is_on else typed

    def in_words(self, shown: Any) -> str:
        return "yes" if shown else "no"


@dataclass(frozen=True)
class Files(Field):
    kind = "files"

    def shown(self, stored: Any) -> Any:
        return list(map(str, listed(stored)))

    def stored(self, typed: Any) -> Any:
        raise InputError("A file cannot be given by its path. Upload it.")


@dataclass(frozen=True)
class Rows(Field):
    """A list with an entry in each row. `add` is the text of the button that makes another."""

    kind = "rows"
    add: str = "Add"
    columns: Sequence[Column] = ()

    def shown(self, stored: Any) -> Any:
        return [self._cells(entry) for entry in listed(stored)]

    def stored(self, typed: Any) -> Any:
        width = len(self.columns)
        if not isinstance(typed, list) or not all(isinstance(row, list) and len(row) == width for row in typed):
            raise InputError(f"{quoted(typed)} is not a list of rows of {width}. Give one.")
        return [self._entry([_text(cell).strip() for cell in row]) for row in typed] or None

    def in_words(self, shown: Any) -> str:
        return "; ".join(map(self._row_in_words, shown)) or "none"

    def _cells(self, entry: Any) -> Cells:
        return ["-".join(map(_as_text, entry)) if isinstance(entry, list) else _as_text(entry)]

    def _entry(self, cells: Cells) -> Any:
        return cells[0]

    def _row_in_words(self, cells: Cells) -> str:
        return ": ".join(cells)


@dataclass(frozen=True)
class Pairs(Rows):
    """Rows of a name and its value. They are stored as NAME=VALUE, because a table could not keep a repeated name.

    The name of a series may hold an equals sign, so the entry is split at the sign that is furthest from that column.
    """

    def shown(self, stored: Any) -> Any:
        if isinstance(stored, Mapping):
            return [[name, ", ".join(map(_as_text, listed(value)))] for name, value in stored.items()]
        return super().shown(stored)

    def _cells(self, entry: Any) -> Cells:
        name, _, value = (str.rpartition if self.columns[0].names_series else str.partition)(_as_text(entry), "=")
        return [name, value]

    def _entry(self, cells: Cells) -> Any:
        return "=".join(cells)


@dataclass(frozen=True)
class Bills(Rows):
    """Rows of a sum and its ages. A new row is paid once, unless the field `is_yearly`."""

    is_yearly: bool = False

    def __post_init__(self) -> None:
        choices = [("once", "Once"), ("yearly", "Each year")]
        how_often = Column("How often", options=dict(reversed(choices) if self.is_yearly else choices))
        columns = [
            Column("Name"),
            Column("Amount"),
            how_often,
            Column("At or from age"),
            Column("Until age", "for life"),
        ]
        object.__setattr__(self, "columns", columns)

    def _cells(self, entry: Any) -> Cells:
        table = entry if isinstance(entry, Mapping) else bill_table(self.said, str(entry))
        name, amount, at, first, last = (_as_text(table.get(key)) for key in ("name", "amount", "at", "from", "to"))
        return [name, amount, "once", at, ""] if "at" in table else [name, amount, "yearly", first, last]

    def _entry(self, cells: Cells) -> Any:
        name, amount, how_often, first, last = cells
        ages = {"at": first} if how_often == "once" else {"from": first} if first or not last else {}
        return {"name": name} | {"amount": amount} | ages | ({"to": last} if last and how_often != "once" else {})

    def _row_in_words(self, cells: Cells) -> str:
        name, amount, how_often, first, last = cells
        years = f"a year from {first or 'now'} {f'to {last}' if last else 'for life'}"
        return f"{name} {amount} {f'at {first}' if how_often == 'once' else years}".strip()


class Group(NamedTuple):
    """Fields under a heading. One that is not `is_open` opens by itself when a field in it has a value. `clear` is
    the text of a button that empties them all."""

    title: str
    fields: Sequence[Field]
    hint: str = ""
    is_open: bool = False
    clear: str = ""


def _as_text(stored: Any) -> str:
    return "" if stored is None else str(stored)


def _text(typed: Any) -> str:
    if not isinstance(typed, str):
        raise InputError(f"{quoted(typed)} is not text. Give it in quotes.")
    # JSON can hold halves of characters, and a NUL, which a text file cannot.
    return typed.encode(errors="replace").decode().replace("\0", "?")
