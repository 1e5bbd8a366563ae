"""Writes all result files, so that a run's files appear together or not at all, and no one else's file is lost.

Under a lock on each folder, the new files are first written to a hidden draft folder, where a full disk does no harm.
Then the old files are renamed away and the new ones into place, so that old and new are never side by side. If one
rename fails, all are undone, and signals are deferred until they finish. The renames are first listed in a journal in
the draft folder. If the process is killed outright, the next one to use the folder completes them.
"""

import hashlib
import json
import logging
import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

from qpinn.errors import InputError
from qpinn.exclusion import locked, signals_held

RECORD = ".qpinn-files"
"""The name of the file, in each folder, that lists the checksum and name of every file that qpinn wrote there."""
_DRAFT, _MOVES = ".qpinn-draft", "moves.json"

Content = str | bytes | None
_Move = tuple[Path, Path]


def write_files(files: Mapping[Path, Content], *, unchanged: Mapping[Path, bytes | None] = {}) -> dict[Path, Path]:
    """Write the files as one transaction. The first is put in place last, so a reader who finds it finds them all.

    An existing file that qpinn did not write, or that was edited since, is kept under another name. The result maps
    each such path to its new one. A content of None removes a file that the others make out of date, unless it was
    edited. Nothing is written unless each file in `unchanged` still has the given content, or, for None, is still
    absent.
    """
    by_folder: dict[Path, dict[str, bytes | None]] = {}
    for path, content in files.items():
        real = path.parent.resolve() / path.name if content is None else check_file(path).resolve()
        by_folder.setdefault(real.parent, {})[real.name] = content.encode() if isinstance(content, str) else content
    try:
        with ExitStack() as stack:
            for folder in sorted(by_folder):
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(folder))
                _recover(folder)
            for path, content in unchanged.items():
                if (path.read_bytes() if path.exists() else None) != content:
                    raise InputError(f"{path}: another run has written it meanwhile. Run this command again.")
            with signals_held():
                kept = _replace(by_folder)
    except OSError as error:
        first = next(iter(files))
        place, cause = first if len(files) == 1 else first.parent, error.strerror or error
        raise InputError(
            f"{place}: cannot be written ({cause}), so nothing was. Make room, or choose another path."
        ) from None
    found = {path: path.with_name(kept[real].name) for path in files if (real := path.resolve()) in kept}
    for path, aside in found.items():
        logging.getLogger("qpinn").warning(
            "%s was edited, or qpinn has no record of writing it. It is kept as %s.", path, aside
        )
    return found


def finish_writing(folder: Path) -> None:
    """Wait for any run that is writing to the folder, or complete the renames of one that was killed while writing."""
    with suppress(OSError):
        if (folder / _DRAFT).exists():
            with locked(folder):
                _recover(folder)


def check_folder(folder: Path) -> Path:
    """Refuse, before any long work, a folder that results could not be written to. Nothing is created."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder ({error.strerror}). Choose another path.") from None
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: {nearest} is not a folder that can be written to. Choose another path.")
    return folder


def check_file(path: Path) -> Path:
    """Refuse, before any long work, a path that a file could not be written to."""
    check_folder(path.parent)
    if os.path.exists(path) and not path.is_file():  # noqa: PTH110 (Path.exists raises on a name that is too long)
        raise InputError(
            f"{path}: it is a {'folder' if path.is_dir() else 'device or a pipe'}. Give the name of a file."
        )
    return path


def _replace(by_folder: Mapping[Path, Mapping[str, bytes | None]]) -> dict[Path, Path]:
    """Put the new files in place. Return the new path of each old file that is kept."""
    away: list[_Move] = []
    into_place: list[_Move] = []
    try:
        for folder, files in by_folder.items():
            old, new = _draft(folder, files)
            away, into_place = away + old, new + into_place
        kept = {old: aside for old, aside in away if aside.parent == old.parent}
        for folder, files in by_folder.items():
            _record(folder, files)
        if len(into_place) == 1 and not kept and all(old == into_place[0][1] for old, _ in away):
            # One rename replaces a single file, with no moment at which it is missing.
            into_place[0][0].replace(into_place[0][1])
        else:
            _commit([*away, *into_place], by_folder)
    finally:
        for folder in by_folder:
            if not (folder / _DRAFT / _MOVES).exists():
                shutil.rmtree(folder / _DRAFT, ignore_errors=True)
    return kept


def _draft(folder: Path, files: Mapping[str, bytes | None]) -> tuple[list[_Move], list[_Move]]:
    """Write the new files to the draft folder. Return the renames that move the old files away, and those that put the
    new ones in place."""
    draft, away, into_place = folder / _DRAFT, [], []
    draft.mkdir()
    for number, (name, content) in enumerate(files.items()):
        if (path := folder / name).is_file():
            if (old := path.read_bytes()) in (b"", content) or _is_recorded(path, old):
                away.append((path, draft / f"old-{number}"))
            elif content is not None:
                names = (path.with_stem(f"{path.stem}-edited-{k}") for k in count(1))
                away.append((path, next(each for each in names if not os.path.lexists(each))))
        if content is not None:
            _write_through(draft / f"new-{number}", content)
            into_place.append((draft / f"new-{number}", path))
    return away, into_place[::-1]


def _commit(moves: list[_Move], folders: Iterable[Path]) -> None:
    try:
        for folder in folders:
            own = [
                [each.relative_to(folder).parts for each in move]
                for move in moves
                if folder in (move[0].parent, move[1].parent)
            ]
            _write_through(folder / _DRAFT / _MOVES, json.dumps(own).encode())
        _make(moves)
    except BaseException:
        # Undo the renames. If this fails too, the journals and the old files stay in the draft folders.
        _make([(target, source) for source, target in reversed(moves)])
        _forget_moves(folders)
        raise
    _forget_moves(folders)


def _forget_moves(folders: Iterable[Path]) -> None:
    for folder in folders:
        (folder / _DRAFT / _MOVES).unlink(missing_ok=True)


def _make(moves: Iterable[_Move]) -> None:
    """Carry out those of the renames that are not done yet."""
    for source, target in moves:
        if source.exists() and not target.exists():
            source.replace(target)


def _recover(folder: Path) -> None:
    """Complete the renames of a run that was killed, if it had written its journal, and remove its draft folder."""
    if not (draft := folder / _DRAFT).is_dir() or draft.is_symlink():
        return
    try:
        # Use only the last part of each path, so that a journal from elsewhere cannot name a file outside the folder.
        moves = [
            tuple((draft if len(parts) > 1 else folder) / Path(parts[-1]).name for parts in move)
            for move in json.loads((draft / _MOVES).read_bytes())
        ]
        _make((source, target) for source, target in moves if source.is_file())
    except (FileNotFoundError, ValueError, TypeError, LookupError):
        pass
    _forget_moves([folder])
    shutil.rmtree(draft)


def _write_through(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _entry(name: str, content: bytes) -> bytes:
    return b"%s  %s\n" % (hashlib.sha256(content).hexdigest().encode(), os.fsencode(name))


def _is_recorded(path: Path, content: bytes) -> bool:
    with suppress(OSError):
        return _entry(path.name, content) in (path.parent / RECORD).read_bytes()
    return False


def _record(folder: Path, files: Mapping[str, bytes | None]) -> None:
    """Add the files' checksums to the folder's record.

    A failure, as when the record belongs to another user, is ignored: a later run only keeps copies that it need not.
    """
    if not (folder / RECORD).is_symlink():
        with suppress(OSError), (folder / RECORD).open("ab") as record:
            record.writelines(_entry(name, content) for name, content in files.items() if content is not None)
