"""The command line: arguments and terminal output, with one module for each command.

Commands import what they need only when they run, so that help and errors in the arguments appear at once.
"""

import logging
import os
import sys
from typing import Annotated

import typer

from qpinn.cli import (
    allocate,
    calibrate,
    circuit,
    compile,
    evaluate,
    examples,
    inspect,
    plan,
    serve,
    solve,
    study,
    sweep,
    verify,
)
from qpinn.cli.terminal import BAD_INPUT, LoggedWarnings, discard, say, show
from qpinn.errors import InputError
from qpinn.process import tune_memory

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("serve")(serve.command)
app.command("solve")(solve.command)
app.command("eval")(evaluate.command)
app.command("verify")(verify.command)
app.command("allocate")(allocate.command)
app.command("plan")(plan.command)
app.command("calibrate")(calibrate.command)
app.command("inspect")(inspect.command)
# A polynomial may start with a minus sign, which must not be read as an option.
app.command("compile", context_settings={"ignore_unknown_options": True})(compile.command)
app.command("circuit")(circuit.command)
app.command("study")(study.command)
app.command("sweep")(sweep.command)
app.command("examples")(examples.command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        show(f"qpinn {version('qpinn')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Solve portfolio problems and other PDEs as quantum circuits.

    The circuits are physics-informed networks. Exit status: 0 done, 2 bad input, 3 tolerance not reached or
    verification failed, 130 stopped by Ctrl-C.
    """


def main(arguments: list[str] | None = None) -> None:
    # NumPy and SciPy each have a pool of BLAS threads. Make idle threads sleep soon, or they busy-wait on the cores
    # that the other pool needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "10")
    if arguments is None:
        tune_memory()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    logging.getLogger("qpinn").addHandler(handler := LoggedWarnings())
    try:
        app(arguments, prog_name="qpinn")
    except InputError as error:
        say(f"Error: {error}")
    except MemoryError:
        say("Error: the computer has too little memory for this. Give smaller input, or close other programs.")
    except OSError as error:
        discard(sys.stdout)
        say(f"Error: {f'{error.filename}: ' * bool(error.filename)}{error.strerror or error}.")
    finally:
        logging.getLogger("qpinn").removeHandler(handler)
    sys.exit(BAD_INPUT)
