"""Fan charts, which show percentiles of simulated paths over time."""

from qpinn.arrays import Array
from qpinn.reports.charts import Chart, Charts, Trace, axis, band, line, percent_axis
from qpinn.verification.fans import Fan


def fan_traces(times: Array, levels: Array) -> list[Trace]:
    """The traces of one fan chart. The columns of `levels` are the 5th, 25th, 50th, 75th and 95th percentiles."""
    outer = band(times, levels[:, 0], levels[:, 4], ("5th percentile", "95th percentile"))
    inner = band(times, levels[:, 1], levels[:, 3], ("25th percentile", "75th percentile"))
    return [*outer, *inner, line(times, levels[:, 2], "median") | {"showlegend": False}]


def fan_charts(fan: Fan) -> Charts:
    # With consumption, omit the last 2% of the time: wealth is then nearly zero, so shares of it mean nothing.
    shown = fan.times <= fan.times[-1] - 0.02 * (fan.times[-1] - fan.times[0]) * fan.spending.any()
    times, time = fan.times[shown], axis("Time, in years", hoverformat=".3~f")
    return Charts(
        [
            Chart(fan_traces(times, fan.wealth[shown]), time, axis("Wealth", hoverformat=",.4~r")),
            Chart(fan_traces(times, fan.invested[shown]), time, percent_axis("Invested in risky assets")),
        ],
        "Simulated paths from today: the median, the middle half and the middle 90%.",
    )
