"""The kinds of form field. Each converts a value stored in a file to the value that the browser shows, and back.

A field keeps text as it was typed, even if it is invalid: only the library parses numbers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NamedTuple

from qpinn.errors import InputError, quoted
from qpinn.planning.bills import bill_table, listed

Cells = list[str]


class Column(NamedTuple):
    """A column of a `Rows` field.

    With `options`, a mapping from values to labels, it is a drop-down list. If `names_series`, the browser suggests the
    names of the series in the market files.
    """

    label: str
    example: str = ""
    options: Mapping[str, str] = {}
    names_series: bool = False


@dataclass(frozen=True)
class Field:
    """A field for one line of text, and the base class of the other kinds.

    `name` is its key in the file, or 'table.key' for a key in a TOML table. `default` describes what is assumed if it
    is empty. `message_name` is its name in the library's messages, if that differs from the key.
    """

    kind: ClassVar[str] = "text"
    name: str
    label: str
    hint: str = ""
    _: KW_ONLY
    default: str = ""
    message_name: str = ""
    options: Mapping[str, str] = field(default_factory=dict)
    may_name_file: bool = False

    def shown(self, stored: Any) -> Any:
        return _as_text(stored)

    def stored(self, typed: Any) -> Any:
        """The value to store for what was typed, or None to leave the key out of the file."""
        return _text(typed).strip() or None

    def in_words(self, shown: Any) -> str:
        return shown or (f"{self.default} (assumed)" if self.default else "none")


@dataclass(frozen=True)
class Editor(Field):
    """A field that holds the text of a whole file."""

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
    """A field that holds a list, with one entry in each row. `add` is the label of the button that adds a row."""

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
    """Rows of a name and a value, stored as a list of 'NAME=VALUE' because a TOML table cannot hold a repeated name.

    The name of a series may contain '='. So an entry is split at its last '=' if the first column names a series, and
    otherwise at its first.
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
    """Rows of an amount and the ages at which it is paid. A new row defaults to yearly if `is_yearly`, else to once."""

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
        table = entry if isinstance(entry, Mapping) else bill_table(self.message_name, str(entry))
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
    """A collapsible group of fields under a heading.

    Unless `is_open`, it starts closed, and opens when one of its fields has a value. `clear` is the label of a button
    that empties all its fields.
    """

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
    # JSON can hold unpaired surrogates and NUL, which a text file cannot, so replace them.
    return typed.encode(errors="replace").decode().replace("\0", "?")
