"""Diagnose why time-stepping on grids missed its goal, and say what to try."""

import math

from qpinn.problems.evolution import Evolution
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.loop import History
from qpinn.solving.adaptivity.shortfall import ROUNDING, Shortfall, stopped_by
from qpinn.solving.grids.march import March
from qpinn.solving.truncation.region import Region


def shortfall_of(
    evolution: Evolution, history: History[March], region: Region, *, is_too_rough: bool = False
) -> Shortfall:
    """The likeliest cause. `is_too_rough` means that there are kinks in more states than splines can handle."""
    march = history.best
    error, step_error = (march.error, march.trajectory.step_error) if march else (math.inf, math.inf)
    if stopped := stopped_by(history.reason):
        return stopped
    if march and error <= 100 * march.rounding:
        return ROUNDING
    if evolution.is_steady and step_error > min(error / 10, 0.1):
        return Shortfall(
            Reason.BLOW_UP,
            "The value does not settle as the horizon recedes, so it may be infinite; raise the discount rate, or "
            "give a horizon.",
        )
    for extent in region:
        for side, edge in enumerate(extent.state.edges):
            if extent.exit_probability(side) > min(error, 1) / 1000:
                axis = extent.state.axis
                place = round(float(axis.value(edge)), 6 - int(math.log10(axis.high - axis.low))) + 0.0
                return Shortfall(
                    Reason.ILL_POSED,
                    f"'{axis.name}' can reach {place:g}, where the formulas are infinite or not defined, and the "
                    "answer depends on that or is itself infinite; keep it away from there, or bound the formulas.",
                )
    if history.breakdown is not None and error > (1 if is_too_rough else 1e-3):
        return Shortfall(
            Reason.BLOW_UP,
            f"The solution grows without bound {history.breakdown:.0%} of the way back from the horizon, so the value "
            "may be infinite; shorten the horizon, or bound the formulas that grow fastest.",
        )
    if is_too_rough:
        return Shortfall(
            Reason.TOO_LARGE,
            f"Kinks, or formulas that level off, involve too many of the {len(evolution.moving)} variables that move "
            "for polynomials to follow them further; ask for a larger tolerance, or use fewer.",
        )
    cause = evolution.kinks or "the solution's detail"
    if history.reason is Reason.TOO_LARGE:
        return Shortfall(
            Reason.TOO_LARGE,
            f"Following {cause} in {len(evolution.states)} variable{'s' * (len(evolution.states) != 1)} would take "
            "more points than memory and time allow; ask for a larger tolerance or narrower ranges.",
        )
    return Shortfall(
        Reason.STAGNATED,
        f"More points stopped helping to follow {cause}; ask for a larger tolerance or narrower ranges.",
    )


def is_an_answer(march: March, shortfall: Shortfall) -> bool:
    """Whether the march can be reported. A coarse march may step over a blow-up, but then agrees with no other."""
    return shortfall.reason is not Reason.BLOW_UP or march.error < 1
