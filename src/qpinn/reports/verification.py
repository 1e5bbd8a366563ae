"""A verification in words and tables."""

import math

import numpy as np

from qpinn.problems.domain import point_in_words, some_of
from qpinn.reports.fans import fan_charts
from qpinn.reports.page import Section, Table, Verdict, percent
from qpinn.verification.verification import INCONCLUSIVE, REJECTED, VERIFIED, Verification

_HEADLINES = {
    VERIFIED: (True, "Verified."),
    REJECTED: (False, "Verification failed."),
    INCONCLUSIVE: (None, "Inconclusive."),
}


def verdict(result: Verification) -> Verdict:
    simulated = f"The solved expected utility is {result.solved:.10g}."
    if result.simulated is not None:
        simulated += f" Following the policy in simulation gives {result.simulated:.8g} ± {result.standard_error:.1e}."
    return Verdict(*_HEADLINES[result.verdict], f"{simulated} {result.reason} {_in_words(result)}")


def _in_words(result: Verification) -> str:
    if (bounds := result.bounds) is None:
        return f"There are no bounds on the value, as {result.no_bounds}."
    # Round the optimality gap up to two significant digits, and show at least 1e-4 basis points.
    step = 10.0 ** math.floor(math.log10(gap := max(bounds.gap, 1e-4)) - 1)
    most = np.format_float_positional(math.ceil(gap / step - 1e-9) * step, 6, trim="-")
    digits = int(np.clip(3 - math.log10((bounds.upper - bounds.lower) / (abs(bounds.upper) + 1e-300) + 1e-16), 4, 16))
    return (
        f"The best possible expected utility lies between {bounds.lower:.{digits}g} and {bounds.upper:.{digits}g}. "
        f"No policy earns more than {most} basis points a year above this one."
    )


def facts(result: Verification) -> list[list[str]]:
    def gain(points: float | None) -> str:
        return "unbounded: it can lead to ruin" if points is None else f"{points:.1f} basis points a year"

    largest = sorted((result.constant_mix or {}).items(), key=lambda item: -abs(item[1]))
    gains = [
        ["Gain over the myopic policy", gain(result.gain_over_myopic)],
        ["Gain over the best constant mix", gain(result.gain_over_constant_mix)],
        *([["That mix", some_of([f"{name} {percent(weight)}" for name, weight in largest])]] if largest else []),
    ]
    if result.cost_of_trading is not None:
        gains = [
            ["Costs take", gain(result.cost_of_trading)],
            ["Gain over monthly trades", gain(result.gain_over_monthly)],
        ]
    is_compared = (result.gain_over_myopic, result.gain_over_constant_mix, result.cost_of_trading) != (None,) * 3
    bounded = []
    if bounds := result.bounds:
        bounded = [
            ["What the policy earns", f"{bounds.policy_value:.12g} ± {bounds.standard_error:.1e}"],
            ["What no policy beats", f"{bounds.dual_value:.12g} ± {bounds.standard_error:.1e}"],
        ]
    return [
        ["Start", point_in_words(result.at)],
        *bounded,
        *(gains if is_compared else []),
        ["Paths that left the solved box", percent(result.left_box)],
        ["Paths, steps", f"{result.paths}, {result.steps}"],
    ]


def verification_section(result: Verification) -> Section:
    return Section(
        "Verification",
        tables=[Table(["Simulation", ""], facts(result), numeric=False)],
        charts=[fan_charts(result.fan)],
    )
