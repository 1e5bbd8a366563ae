"""Measure a solution's answers on a backend, with the standard errors due to shot noise."""

from collections.abc import Mapping

import numpy as np
import scipy

from qpinn.arrays import Array, central_slopes
from qpinn.circuits.backends import Backend
from qpinn.models.experiment import Experiment
from qpinn.models.measured import Measurement, require_circuit
from qpinn.problems.base import Answers, Readout
from qpinn.solution.fields import Field
from qpinn.solution.queries import each_array


def measure(readout: Readout[Answers], fields: Mapping[str, Field], backend: Backend) -> Answers:
    """The answers of a readout, from runs on a backend. With shots, `standard_error` has an entry for each answer.

    The derivatives are moved by one standard deviation each way along each principal direction of their noise, and the
    resulting changes in an answer are added in quadrature. This covers shot noise, including that of any reference
    circuits, and the sampling of circuits. It does not cover the bias of a noisy device.
    """
    count, size, first, wanted = len(readout.points), sum(len(orders) for _, _, orders in readout.parts), 0, []
    places = np.arange(size * count).reshape(size, count)
    for name, points, orders in readout.parts:
        own = places[first : (first := first + len(orders))]
        for model, rows in fields[name].split(points):
            circuit = require_circuit(model, backend.layout)
            wanted += [Measurement.of(circuit, points[rows], orders).wanted(circuit, own[:, rows])] if count else []
    if not count:
        answers = readout.convert(np.zeros((size, 0)))
        return answers | ({} if backend.shots is None else {"standard_error": answers})
    experiment = Experiment(backend, wanted, size * count)
    if experiment.shares_shots:
        # The classical answers are used only to divide the shots among the circuits.
        exact = np.vstack([fields[name](points, orders) for name, points, orders in readout.parts])
        derivatives = experiment.run(_sensitivities(readout, exact), exact.ravel()).reshape(size, count)
    else:
        derivatives = experiment.run().reshape(size, count)
    answers, covariance = readout.convert(derivatives), experiment.covariance(size)
    if backend.shots is None and not covariance.any():
        return answers
    variances, directions = np.linalg.eigh(covariance)
    changes = [
        each_array(lambda up, down: (up - down) / 2, *(readout.convert(derivatives + sign * step) for sign in (1, -1)))
        for step in (directions * np.sqrt(variances.clip(0))[:, None]).transpose(2, 1, 0)
    ]
    return answers | {"standard_error": each_array(lambda *parts: np.linalg.norm(parts, axis=0), *changes)}


def _checked(answers: Answers) -> Array:
    """The answers (answers, points) whose errors decide how the shots are divided.

    For a portfolio these are the weights, the band's edges, and the logs of the certainty equivalent and consumption.
    For other problems they are the values.
    """
    if "allocation" not in answers:
        return np.array(list(answers.get("values", {"": answers["value"]}).values()))
    amounts = [np.log(np.abs(answers[key])) for key in ("certainty_equivalent", "consumption") if key in answers]
    edges = [end for ends in answers.get("band", {}).values() for end in ends]
    return np.array([*amounts, *answers["allocation"].values(), *edges])


def _sensitivities(readout: Readout[Answers], exact: Array) -> "scipy.sparse.csr_array":
    """The Jacobian of the `_checked` answers in the models' derivatives, at the `exact` derivatives."""
    slopes = central_slopes(lambda derivatives: _checked(readout.convert(derivatives)), exact)
    blocks = np.nan_to_num(slopes, posinf=0, neginf=0).swapaxes(0, 1)
    return scipy.sparse.block_array([[scipy.sparse.diags_array(each) for each in row] for row in blocks], format="csr")
