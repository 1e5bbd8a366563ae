"""Why marching fell short of its goal, and what to try."""

import math

from qpinn.problems.evolution import Evolution
from qpinn.solving.marching.constrained import ConstrainedMarcher
from qpinn.solving.marching.estimate import March
from qpinn.solving.marching.marcher import Marcher


def advice(marcher: Marcher | ConstrainedMarcher, march: March, evolution: Evolution) -> str:
    moving = [evolution.states[axis].axis.name for axis in evolution.moving]
    if march.error <= 100 * march.rounding:
        return "Rounding errors allow no more digits in this problem; ask for a larger tolerance."
    if evolution.is_steady and march.trajectory.step_error > min(march.error / 10, 0.1):
        return (
            "The value does not settle as the horizon recedes, so it may be infinite; raise the discount rate, or "
            "give a horizon."
        )
    for extent in marcher.region:
        for side, edge in enumerate(extent.state.edges):
            if extent.exit_probability(side) > min(march.error, 1) / 1000:
                axis = extent.state.axis
                place = round(float(axis.value(edge)), 6 - int(math.log10(axis.high - axis.low))) + 0.0
                return (
                    f"'{axis.name}' can reach {place:g}, where the formulas are infinite or not defined, and the "
                    "answer depends on that or is itself infinite; keep it away from there, or bound the formulas."
                )
    if marcher.failure is not None and march.error > (1 if marcher.is_too_rough else 1e-3):
        return (
            f"The solution grows without bound {marcher.failure:.0%} of the way back from the horizon, so the value "
            "may be infinite; shorten the horizon, or bound the formulas that grow fastest."
        )
    if marcher.is_too_rough:
        return (
            f"Kinks, or formulas that level off, involve too many of the {len(moving)} variables that move for "
            "polynomials to follow them further; ask for a larger tolerance, or use fewer."
        )
    cause = evolution.kinks or "the solution's detail"
    if marcher.is_too_large:
        return (
            f"Following {cause} in {len(evolution.states)} variable{'s' * (len(evolution.states) != 1)} would take "
            "more points than memory and time allow; ask for a larger tolerance or narrower ranges."
        )
    return f"More points stopped helping to follow {cause}; ask for a larger tolerance or narrower ranges."
