"""qpinn inspect"""

from pathlib import Path
from typing import Annotated

import typer

from qpinn.cli.market_options import DateOrder, Values
from qpinn.cli.options import AsJson, Decimal
from qpinn.cli.terminal import show, show_json, show_table


def command(
    file: Annotated[Path, typer.Argument(help="A market file.")],
    date_order: DateOrder = None,
    decimal: Decimal = None,
    values: Values = None,
    as_json: AsJson = False,
) -> None:
    """How a market file is read, and what is dropped."""
    from qpinn.market_data.files import Reading, read_market

    summary = read_market(file, Reading(date_order=date_order, decimal=decimal, values=values)).summary()
    if as_json:
        show_json(summary)
        return
    show(f"Frequency: {summary['frequency']}")
    keys = ["name", "kind", "role", "observations", "first", "last", "mean_log_return", "std_log_return", "mean_level"]
    show_table(
        [key.replace("_", " ") for key in keys],
        [["" if each.get(key) is None else each[key] for key in keys] for each in summary["series"]],
    )
    for dropped in summary["dropped"]:
        show(f"Dropped {dropped}")
