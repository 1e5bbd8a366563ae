"""Runs jobs on a Dask cluster. Any failure of the cluster is reported as an `InputError`."""

import logging
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from qpinn.errors import InputError, quoted
from qpinn.extras import extra

_CONNECT_SECONDS, _CHECK_SECONDS, _ANSWER_SECONDS, _IDLE_SECONDS = 10, 2, 60, 600
_RESUME = "then run the command again: finished runs are kept."

_Result = TypeVar("_Result")


def on_cluster(work: Mapping[str, Callable[[], _Result]], address: str) -> Iterator[tuple[str, _Result]]:
    """Yield each job's name and result as it finishes. The scheduler gives a lost worker's jobs to another."""
    with _connected(address) as client:
        with _unless_lost(address):
            names = {client.submit(function, pure=False): name for name, function in work.items()}
        for future in _as_finished(client, list(names), address):
            try:
                result = future.result(_ANSWER_SECONDS)
            except InputError:
                raise
            except Exception as error:
                # The scheduler unpickles each job too, and reports a failure there as the job's own.
                cause = f"{type(error).__name__}: {str(error).partition('.')[0][:200]}"
                raise InputError(
                    f"scheduler: the cluster could not run {names[future]} ({cause}). Check that the scheduler and its "
                    f"workers are up, and all have this version of qpinn; {_RESUME}"
                ) from error
            yield names.pop(future), result


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    distributed, log = extra("distributed"), logging.getLogger("distributed.client")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"scheduler: no Dask scheduler answers at {quoted(address)}. Check the address.") from None
    # Silence Dask, which logs a lost connection repeatedly and with tracebacks. One error is raised instead.
    level = log.level
    log.setLevel(logging.CRITICAL + 1)
    try:
        yield client
    finally:
        with suppress(OSError, CancelledError):
            client.close(_CONNECT_SECONDS)
        log.setLevel(level)


@contextmanager
def _unless_lost(address: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        # The exception's type depends on what the client was doing: it may be a closed connection, a cancelled future
        # or a missing attribute.
        raise InputError(f"scheduler: the connection to {quoted(address)} was lost. Start it, {_RESUME}") from error


def _as_finished(client: Any, futures: list[Any], address: str) -> Iterator[Any]:
    """Yield the futures as they finish.

    A cluster may start its workers only once it has work. So having none gives a warning at first, and an error only
    after `_IDLE_SECONDS`.
    """
    distributed, waiting, idle = extra("distributed"), set(futures), 0
    while waiting:
        with _unless_lost(address), client.as_current():
            try:
                finished, waiting = distributed.wait(list(waiting), _CHECK_SECONDS, "FIRST_COMPLETED")
                idle = 0
            except TimeoutError:
                finished, idle = (), 0 if client.nthreads(callback_timeout=_ANSWER_SECONDS) else idle + _CHECK_SECONDS
        if idle == _CHECK_SECONDS:
            logging.getLogger("qpinn").warning("The Dask scheduler has no workers. Waiting for one to start.")
        if idle >= _IDLE_SECONDS:
            raise InputError(f"scheduler: it has had no workers for {idle:.0f} s. Start some, {_RESUME}")
        yield from finished
