"""Percentiles of simulated paths over time, for fan charts."""

from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.verification.simulation import Moment, Simulator
from qpinn.verification.timeline import Timeline

PERCENTILES = (5, 25, 50, 75, 95)


class Fan(NamedTuple):
    """Percentiles (times, 5) of wealth, of the share invested and of the money spent a year. `left_box` is the share of
    paths that left the solved box."""

    times: Array
    wealth: Array
    invested: Array
    left_box: float
    spending: Array


def fan(simulator: Simulator, timeline: Timeline) -> Fan:
    rows, left = [], []

    def watch(moment: Moment) -> None:
        invested = (moment.policy.choice.exposure / moment.setting.per_weight).sum(axis=1)
        spread = np.percentile([moment.state["x"], invested, moment.spent], PERCENTILES, axis=1)
        rows.append((moment.state["t"][0], *spread.T))
        left.append(moment.outside)

    with np.errstate(all="ignore"):
        simulator.run(timeline, tilted=False, watch=watch)
    moments, wealth, invested, spending = map(np.array, zip(*rows, strict=True))
    return Fan(moments, wealth, invested, float(np.any(left, axis=0).mean()), spending)
