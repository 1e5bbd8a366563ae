"""Run functions in separate processes, so that a solve can be stopped at once and cannot stall the server.

A worker writes no file, and only sends its result back. So a stopped or outdated worker leaves nothing behind.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

from qpinn.errors import InputError
from qpinn.limits import MAX_RUNNING_SOLVES, MAX_WAITING_SOLVES
from qpinn.process import tune_memory

# A fork server imports the library once, and each worker is a copy of it. Only Linux forks safely after those imports.
_FORKS = sys.platform == "linux"
_CONTEXT: Any = multiprocessing.get_context("forkserver" if _FORKS else "spawn")


def preload(modules: Sequence[str]) -> None:
    """Start importing these modules for all later workers, without waiting. Call this from the main thread."""
    # Otherwise a file such as random.py in the current folder would be imported in place of Python's own.
    os.environ["PYTHONSAFEPATH"] = "1"
    if _FORKS:
        from multiprocessing import forkserver

        # pandas imports any PyArrow, whose allocator would start a thread. A process that forks must have only one.
        os.environ.setdefault("JE_ARROW_MALLOC_CONF", "background_thread:false")
        _CONTEXT.set_forkserver_preload(list(modules))
        # The fork server inherits the ignored SIGINT, so it prints no traceback if Ctrl-C comes during its imports.
        usual = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            forkserver.ensure_running()
        finally:
            signal.signal(signal.SIGINT, usual)


class Job:
    """One call of `function`, named as 'module:name', in a worker process whose working directory is `folder`.

    The function receives `arguments` and a callback for progress messages. Its return value is passed to `keep` in the
    server's process, and what `keep` returns becomes the job's `result`.
    """

    def __init__(
        self, function: str, folder: Path, arguments: Any, keep: Callable[[Any], Any] = lambda result: result
    ) -> None:
        self.status: Literal["waiting", "running", "done", "failed", "cancelled"] = "waiting"
        self.progress, self.error, self.began = "", "", time.monotonic()
        self.result: Any = None
        self._call, self._keep = (function, folder, arguments), keep
        self._lock, self._process = threading.Lock(), None

    @property
    def is_active(self) -> bool:
        return self.status in ("waiting", "running")

    def cancel(self) -> None:
        with self._lock:
            if self.is_active:
                self.status = "cancelled"
                if self._process:
                    self._process.kill()

    def fail(self, error: str) -> None:
        with self._lock:
            if self.is_active:
                self.status, self.error = "failed", error

    def run(self) -> None:
        try:
            if self.is_active:
                self._run()
        except (InputError, OSError) as error:
            self.fail(str(error))
        finally:
            self.fail("The solve ended without an answer. The computer may have run out of memory.")

    def _run(self) -> None:
        ours, theirs = _CONTEXT.Pipe(duplex=False)
        process = _CONTEXT.Process(target=_work, args=(theirs, *self._call), daemon=True)
        with ours, suppress(EOFError):
            with theirs:
                process.start()
            try:
                with self._lock:
                    self._process, self.began = process, time.monotonic()
                    self.status = "running" if self.is_active else self.status
                while self.is_active:
                    self._receive(*ours.recv())
            finally:
                process.kill()
                process.join()

    def _receive(self, kind: str, content: Any) -> None:
        if kind == "progress":
            self.progress = content
        elif kind == "error":
            self.fail(content)
        else:
            self.result = self._keep(content)
            self.status = "done"


class Workers:
    """A queue of jobs, of which a few run at once."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(MAX_RUNNING_SOLVES)
        self._jobs: list[Job] = []

    def submit(self, job: Job) -> Job:
        """Queue the job and return it. If the queue is full, the job fails at once."""
        self._jobs = [each for each in self._jobs if each.is_active]
        if len(self._jobs) >= MAX_RUNNING_SOLVES + MAX_WAITING_SOLVES:
            job.fail(
                f"{MAX_WAITING_SOLVES} solves are waiting already. Try again when one has finished, or cancel one."
            )
        else:
            self._jobs.append(job)
            self._threads.submit(job.run)
        return job

    def close(self) -> None:
        for job in self._jobs:
            job.cancel()
        self._threads.shutdown()


def _work(pipe: Any, function: str, folder: Path, arguments: Any) -> None:
    """Call the function in the worker process, and send its progress and its result or error through `pipe`."""
    if sys.platform != "win32":
        # Leave the server's process group, so that Ctrl-C reaches only the server, which then stops its workers.
        os.setpgrp()
    threading.Thread(target=_exit_with_the_server, daemon=True).start()
    tune_memory()
    module, _, name = function.partition(":")
    try:
        call = getattr(import_module(module), name)
        # With relative paths, messages name files as the user knows them, without the folders above.
        os.chdir(folder)
        pipe.send(("result", call(arguments, lambda words: pipe.send(("progress", words)))))
    except InputError as error:
        pipe.send(("error", str(error)))
    except MemoryError:
        pipe.send(
            ("error", "The computer has too little memory for this. Give smaller input, or close other programs.")
        )
    except Exception as error:
        pipe.send(("error", f"This is a fault in qpinn, not in your input: {type(error).__name__}: {error}"))


def _exit_with_the_server() -> None:
    if server := multiprocessing.parent_process():
        server.join()
        os._exit(1)
