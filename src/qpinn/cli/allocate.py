"""qpinn allocate"""

from pathlib import Path
from typing import Annotated

import typer

from qpinn.cli.options import AsJson, ModelName, Out, Seed, Tolerance, out_folder, split_names
from qpinn.cli.terminal import Progress, finish, say, show, show_json, show_table, show_verdict
from qpinn.files import check_folder


def command(
    file: Annotated[Path, typer.Argument(help="A table of dates and prices, or the French factors file.")],
    risk_aversion: Annotated[float, typer.Option(help="Relative risk aversion; 1 is log utility.")],
    horizon: Annotated[float, typer.Option(metavar="YEARS", help="When the wealth is wanted.")],
    rate: Annotated[float | None, typer.Option(help="The risk-free rate a year, such as 0.03.")] = None,
    assets: Annotated[list[str] | None, typer.Option(metavar="A,B", help="The series to invest in.")] = None,
    out: Out = None,
    tol: Tolerance = 1e-6,
    model: ModelName = "inspired",
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Market data to an allocation: estimate the market, then solve."""
    folder = check_folder(out_folder(out, file.stem))
    from qpinn import api
    from qpinn.finance.calibration import calibrate
    from qpinn.finance.market_files import read_history

    calibration = calibrate(read_history(file), split_names(assets), rate)
    problem = calibration.portfolio(risk_aversion, horizon)
    for note in calibration.notes:
        say(note)
    solution = api.solve(problem, tol=tol, model=model, seed=seed, progress=Progress())
    saved, report = solution.save(folder), api.report(solution, folder / "report.html")
    today = solution.evaluate(problem.typical_point)
    if as_json:
        show_json(solution.summary() | today | {"market": calibration.market, "notes": calibration.notes})
    else:
        show_verdict(solution)
        rows = [[name, today["allocation"][name], *a.values()] for name, a in calibration.market["assets"].items()]
        show_table(
            ["asset", "weight", "drift", "volatility"], [*rows, ["cash", today["cash"], calibration.market["rate"], ""]]
        )
        show(f"Wrote {saved} and {report}")
    finish(solution, as_json)
