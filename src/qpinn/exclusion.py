"""Protects a short stretch of work from other processes, by a lock, and from signals, by deferring them."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_LOCK_SECONDS = 60


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold an exclusive lock on a folder. If the process dies, the operating system releases the lock."""
    if sys.platform == "win32":
        descriptor = os.open(folder / ".qpinn-lock", os.O_CREAT | os.O_RDWR | os.O_TEMPORARY)
    else:
        descriptor = os.open(folder, os.O_RDONLY)
    try:
        deadline = time.monotonic() + _LOCK_SECONDS
        while not _try_to_lock(descriptor):
            if time.monotonic() > deadline:
                raise TimeoutError("another program keeps its folder locked")
            time.sleep(0.01)
        yield
    finally:
        os.close(descriptor)


def _try_to_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error means that there are no locks, as on some network file systems, so go on without one.
        return not isinstance(error, BlockingIOError | PermissionError)
    return True


@contextmanager
def signals_held() -> Iterator[None]:
    """Defer the signals that would end the program until the block ends. This has effect only in the main thread."""
    is_main, received = threading.current_thread() is threading.main_thread(), []
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT") if hasattr(signal, name)]
    usual = {number: handler for number in numbers if is_main and (handler := signal.getsignal(number)) is not None}
    try:
        for number in usual:
            signal.signal(number, lambda number, _: received.append(number))
        yield
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        for number in received:
            signal.raise_signal(number)
