"""The two quantum PINNs that the paper argues against, each as its authors build it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from qpinn.arrays import Box
from qpinn.formulas.expressions import add, multiply
from qpinn.models.template import Step, Template, input_names, parameter_names
from qpinn.models.variational import OUTPUT, VariationalModel

# The largest input of the Chebyshev feature map. The map has no derivative at 1, so Kyriienko et al. keep their input
# between 0 and this value.
_LARGEST_INPUT = 0.9


@dataclass(frozen=True, eq=False, kw_only=True)
class DQCModel(VariationalModel):
    """The differentiable quantum circuit of Kyriienko, Paine and Elfving (arXiv:2011.10395).

    Each input x has a Chebyshev tower: its j-th qubit is turned by Ry(2j arccos x). Each layer of the ansatz then has
    Rz Rx Rz on every qubit, and CNOTs between neighbours. The output is the total magnetisation. The group `angles`
    has the shape (layers, qubits, 3).
    """

    name = "dqc"
    description = "a Chebyshev tower and a hardware-efficient ansatz, evaluated on a state vector"

    @classmethod
    def start(cls, domain: Box, rank: int | None, degree: int | None, rng: np.random.Generator) -> Self:
        """Return a random model with `rank` qubits for each input and `degree` layers. By default it has about six
        qubits in all."""
        template = _dqc(len(domain), rank or max(6 // len(domain), 1), degree or 5)
        angles = rng.uniform(-np.pi, np.pi, (degree or 5, template.qubits, 3))
        return cls(box=domain, parameters={"angles": angles, OUTPUT: np.array([1.0, 0])}, template=template)


@cache
def _dqc(inputs: int, height: int, layers: int) -> Template:
    qubits = inputs * height
    names = iter(parameter_names(3 * qubits * layers))

    def steps() -> Iterator[Step]:
        for qubit in range(qubits):
            x = multiply(_LARGEST_INPUT / 2, add(input_names(inputs)[qubit // height], 1.0))
            yield "ry", [qubit], multiply(2.0 * (qubit % height + 1), ("acos", x))
        for _ in range(layers):
            yield from ((gate, [qubit], next(names)) for qubit in range(qubits) for gate in ("rz", "rx", "rz"))
            yield from (("cx", [k, k + 1], 0.0) for first in (0, 1) for k in range(first, qubits - 1, 2))

    magnetisation = tuple((1.0, ("i" * qubit + "z").ljust(qubits, "i")) for qubit in range(qubits))
    return Template.of(qubits, inputs, 3 * qubits * layers, steps(), magnetisation)


@dataclass(frozen=True, eq=False, kw_only=True)
class FourierModel(VariationalModel):
    """The quantum Fourier model of Schuld, Sweke and Meyer (arXiv:2008.08605), with data re-uploading.

    A trainable layer has Rz Ry Rz on every qubit, and a ring of CNOTs. Between two layers, each input's qubits are
    turned by Rx(frequency u). The output is Z on the first qubit. The groups are `angles` (uploads + 1, qubits, 3), and
    `frequencies`, one for each input, which are trained too (Jaderberg et al., arXiv:2309.03279).
    """

    name = "fourier"
    description = "a quantum Fourier model with data re-uploading, evaluated on a state vector"

    @classmethod
    def start(cls, domain: Box, rank: int | None, degree: int | None, rng: np.random.Generator) -> Self:
        """Return a random model with `rank` qubits for each input and `degree` uploads. By default it has at least two
        qubits in all."""
        template = _fourier(len(domain), rank or math.ceil(2 / len(domain)), degree or 4)
        angles = rng.uniform(-np.pi, np.pi, ((degree or 4) + 1, template.qubits, 3))
        # With a frequency of at most 1, the domain fills at most a third of a period, so the function need not be
        # periodic on it. A random circuit's spectrum widens as the square root of the number of uploads, so the
        # starting frequency falls at that rate.
        frequencies = np.full(len(domain), min(2 * (len(domain) / len(template.encodings)) ** 0.5, 1.0))
        parameters = {"angles": angles, "frequencies": frequencies, OUTPUT: np.array([1.0, 0])}
        return cls(box=domain, parameters=parameters, template=template)


@cache
def _fourier(inputs: int, copies: int, uploads: int) -> Template:
    qubits = inputs * copies
    every = parameter_names(3 * qubits * (uploads + 1) + inputs)
    names, encodings = iter(every), list(map(multiply, every[-inputs:], input_names(inputs)))

    def steps() -> Iterator[Step]:
        for layer in range(uploads + 1):
            yield from (("rx", [qubit], encodings[qubit // copies]) for qubit in range(qubits) if layer)
            yield from ((gate, [qubit], next(names)) for qubit in range(qubits) for gate in ("rz", "ry", "rz"))
            yield from (("cx", [qubit, (qubit + 1) % qubits], 0.0) for qubit in range(qubits) if qubits > 1)

    return Template.of(qubits, inputs, len(every), steps(), ((1.0, "z".ljust(qubits, "i")),))
