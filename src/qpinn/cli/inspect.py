"""qpinn inspect"""

from pathlib import Path
from typing import Annotated

import typer

from qpinn.allocation.mandate_file import OF_READING
from qpinn.cli import market_options as market
from qpinn.cli.options import AsJson, Decimal
from qpinn.cli.terminal import show, show_json, show_table

_KEYS = "name kind unit role observations first last mean_log_return std_log_return mean_level reason"


def command(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A market file, such as one of prices or returns.")],
    date_order: market.DateOrder = None,
    decimal: Decimal = None,
    values: market.Values = None,
    sheet: market.Sheet = None,
    exclude: market.Exclude = None,
    as_json: AsJson = False,
) -> None:
    """Show how a market file is read, and what is left out."""
    from qpinn.allocation.calibrate import inspect

    summary = inspect(file, **market.given_options(context, OF_READING))
    if as_json:
        show_json(summary)
        return
    if summary["sheet"]:
        show(f"Sheet: {summary['sheet']}")
    show(f"Frequency: {summary['frequency']}")
    show_table(
        [key.replace("_", " ") for key in _KEYS.split()],
        [["" if each.get(key) is None else each[key] for key in _KEYS.split()] for each in summary["series"]],
    )
    for key, form in (("notes", "{}"), ("dropped", "Left out {}."), ("warnings", "Warning: {}")):
        for line in summary[key]:
            show(form.format(line))
