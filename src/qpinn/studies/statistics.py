"""Summaries over runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qpinn.studies.jobs import Record

_TINY = 1e-300


def grouped(records: Sequence[Record], key: str) -> dict[Any, list[Record]]:
    return {value: [r for r in records if r[key] == value] for value in dict.fromkeys(r[key] for r in records)}


def geometric_interval(values: Any) -> list[float]:
    """Return the geometric mean, and the ends of its 95% confidence interval. For one value the interval has no
    width."""
    from scipy.special import stdtrit

    logs = np.log(np.maximum(values, _TINY))
    half = stdtrit(len(logs) - 1, 0.975) * logs.std(ddof=1) / np.sqrt(len(logs)) if len(logs) > 1 else 0.0
    return np.exp(np.clip(logs.mean() + np.array([0, -half, half]), -690, 690)).tolist()


def summarise(records: Sequence[Record]) -> dict[str, Any]:
    """Summarise one model's runs. The allocation error is a median, as it can be huge where v_xx crosses zero."""
    loss, error, allocation = (np.array([r[key] for r in records]) for key in ("loss", "error", "allocation_error"))
    ddof = int(len(records) > 1)
    return {
        "parameters": max(record["parameters"] for record in records),
        "runs": len(records),
        "loss_mean": float(loss.mean()),
        "loss_std": float(np.std(loss, ddof=ddof)),
        "loss_geomean": geometric_interval(loss)[0],
        "error_mean": float(error.mean()),
        "error_std": float(np.std(error, ddof=ddof)),
        "allocation_error": float(np.median(allocation)),
    }


def interval_text(interval: Sequence[float], form: str = ".1e") -> str:
    return f"{interval[0]:{form}} ({interval[1]:{form}} to {interval[2]:{form}})"
