"""The sections of a report that come from simulating a policy."""

from matplotlib.ticker import PercentFormatter

from qpinn.reports.figures import COLOURS, panels
from qpinn.reports.page import Plot, Section, Table, Verdict, percent
from qpinn.verification.simulation import Fan
from qpinn.verification.verification import Verification


def fan_plot(fan: Fan) -> Plot:
    figure, axes = panels(2)
    for panel, levels, label in zip(
        axes, (fan.wealth, fan.invested), ("wealth", "invested in risky assets"), strict=True
    ):
        for band in (0, 1):
            panel.fill_between(
                fan.times, levels[:, band], levels[:, -1 - band], color=COLOURS[0], alpha=0.18, linewidth=0
            )
        panel.plot(fan.times, levels[:, 2])
        panel.set(xlabel="time (years)", ylabel=label)
    low, high = axes[1].get_ylim()
    axes[1].set_ylim(min(low, 0), high + 0.02)
    axes[1].yaxis.set_major_formatter(PercentFormatter(1))
    return Plot(figure, "Simulated paths from today: the median, the middle half and the middle 90%.")


def verdict(result: Verification) -> Verdict:
    return Verdict(
        result.agrees,
        "Verified." if result.agrees else "Verification failed.",
        f"Following the policy in simulation gives an expected utility of {result.simulated:.8g} ± "
        f"{result.standard_error:.1e}, against the solved {result.solved:.8g}. They must agree within four "
        "standard errors plus the solve's tolerance.",
    )


def facts(result: Verification) -> list[list[str]]:
    def gain(points: float | None) -> str:
        return "unbounded: it can lead to ruin" if points is None else f"{points:.1f} basis points a year"

    largest = sorted((result.constant_mix or {}).items(), key=lambda item: -abs(item[1]))[:8]
    return [
        ["Start", ", ".join(f"{name} = {value:g}" for name, value in result.at.items())],
        ["Gain over the myopic policy", gain(result.gain_over_myopic)],
        ["Gain over the best constant mix", gain(result.gain_over_constant_mix)],
        *([["That mix", ", ".join(f"{name} {percent(weight)}" for name, weight in largest)]] if largest else []),
        ["Paths that left the solved box", percent(result.left_box)],
        ["Paths, steps", f"{result.paths}, {result.steps}"],
    ]


def verification_section(result: Verification) -> Section:
    return Section(
        "Verification", tables=[Table(["Simulation", ""], facts(result), numeric=False)], plots=[fan_plot(result.fan)]
    )
