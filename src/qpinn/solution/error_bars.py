"""Answers measured on a backend, with the standard errors that shots leave in them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qpinn.circuits.backends import Backend
from qpinn.models.measured import Measurement, require_circuit
from qpinn.problems.base import Answers, Readout
from qpinn.solution.fields import Field


def each_array(function: Callable[..., Any], *answers: Any) -> Any:
    """Apply a function to the matching arrays of several nested answers."""
    if isinstance(answers[0], dict):
        return {name: each_array(function, *(each[name] for each in answers)) for name in answers[0]}
    if isinstance(answers[0], list):
        return [each_array(function, *parts) for parts in zip(*answers, strict=True)]
    return function(*answers)


def measure(readout: Readout[Answers], fields: Mapping[str, Field], backend: Backend) -> Answers:
    """With shots, `standard_error` holds an entry for every other answer.

    It is the change in the answer over one deviation each way along each principal direction of the noise, summed
    in squares. It covers shots only: a noisy device also biases the answers.
    """
    count, size, first = len(readout.points), sum(len(orders) for _, _, orders in readout.parts), 0
    derivatives, covariance = np.empty((size, count)), np.zeros((count, size, size))
    for name, points, orders in readout.parts:
        own = slice(first, first := first + len(orders))
        for model, rows in fields[name].split(points):
            circuit = require_circuit(model)
            measurement = Measurement(circuit, points[rows], orders)
            derivatives[own, rows], covariance[rows, own, own] = measurement.derivatives(circuit, backend)
    answers = readout.convert(derivatives)
    if backend.shots is None:
        return answers
    variances, directions = np.linalg.eigh(covariance)
    changes = [
        each_array(lambda up, down: (up - down) / 2, *(readout.convert(derivatives + sign * step) for sign in (1, -1)))
        for step in (directions * np.sqrt(variances.clip(0))[:, None]).transpose(2, 1, 0)
    ]
    return answers | {"standard_error": each_array(lambda *parts: np.linalg.norm(parts, axis=0), *changes)}
