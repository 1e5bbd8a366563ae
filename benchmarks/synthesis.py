"""Phase synthesis against the maintained packages, on the same polynomials."""

import contextlib
import io

import nlft_qsp
import numpy as np
import qsppack
from common import publish, setting, table, timed
from numpy.polynomial.chebyshev import chebval
from pyqsp.sym_qsp_opt import newton_solver

from qpinn.arrays import Array
from qpinn.circuits import chain_phases
from qpinn.circuits.chains import amplitudes
from qpinn.polynomials.chebyshev import largest_magnitude

ANGLES = np.linspace(0, np.pi, 1001)


def with_qsppack(series: Array, method: str) -> Array:
    options = {"method": method, "criteria": 1e-13, "targetPre": True, "typePhi": "full", "print": False}
    return qsppack.solve(series[::2], 0, options | {"N": 64 * 2 ** len(series).bit_length()})[0]


# Each gives, for rows of even Chebyshev series, phases p for the rotations exp(i p Z).
METHODS = {
    "qpinn": lambda rows: -chain_phases(rows) / 2,
    "nlft-qsp": lambda rows: [nlft_qsp.ChebyshevQSPPhaseFactors.solve(list(row)).phi for row in rows],
    "qsppack, Newton": lambda rows: [with_qsppack(row, "Newton") for row in rows],
    "qsppack, NLFT": lambda rows: [with_qsppack(row, "NLFT") for row in rows],
    "pyqsp": lambda rows: [newton_solver(row[::2], 0, crit=1e-13)[3].full_phases for row in rows],
}


def error(phases: Array, rows: Array) -> float:
    """The packages put the polynomial in the real or the imaginary part of <0|U|0>; the better match counts."""
    turned = [-2 * phases + turn * (np.arange(phases.shape[1]) == 0) for turn in (0, np.pi, -np.pi)]
    target = chebval(np.cos(ANGLES), rows.T)
    return min(float(np.abs(amplitudes(each, ANGLES).sum(axis=0).real - target).max()) for each in turned)


def cell(method: str, count: int, degree: int) -> str:
    rows = np.random.default_rng(0).normal(size=(count, degree + 1)) * (np.arange(degree + 1) % 2 == 0)
    rows *= 0.99 / largest_magnitude(rows)[:, None]
    with contextlib.redirect_stdout(io.StringIO()):
        phases, seconds = timed(lambda: METHODS[method](rows), repeats=2)
    return f"{1000 * seconds:.0f} ms, {error(np.real(np.array(phases)), rows):.0e}"


if __name__ == "__main__":
    cases = [(20, 10), (10, 50), (1, 200), (1, 600)]
    header = ["Time, largest error", *(f"{count} of degree {degree}" for count, degree in cases)]
    rows = [[method, *(cell(method, *case) for case in cases)] for method in METHODS]
    publish("benchmarks.md", "synthesis", table(header, rows), setting("nlft-qsp", "qsppack", "pyqsp"))
