"""List the circuit shapes that fit within a budget of CNOTs, in the compact layout."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.limits import MAX_RANK
from qpinn.models import Shape
from qpinn.models.couplings import Coupling

CNOTS_A_COUPLING = 4


def compact_cnots(shape: Shape, couplings: int = 0) -> int:
    """An upper bound on the CNOTs. Each layer of phases is multiplexed by the test, term and selector qubits."""
    terms = 1 << (shape.rank - 1).bit_length()
    return (
        sum(4 * terms * (degree + 1) + 4 for degree in shape.degrees) + max(terms - 2, 0) + CNOTS_A_COUPLING * couplings
    )


class Design(NamedTuple):
    shape: Shape
    couplings: int


def designs(budget: int, tails: Sequence[Array], most_rank: int, most_couplings: int) -> Iterator[Design]:
    """Yield the designs worth trying within `budget` CNOTs.

    The ranks are powers of two, as any other costs as much as the next power. Each rank comes first with the highest
    degrees that fit, and then with lower degrees and more couplings. `tails[j][L]` is the error of truncating input j
    at degree L, and is listed up to the highest useful degree.
    """
    for rank in (1 << power for power in range(MAX_RANK.bit_length()) if 1 << power < 2 * most_rank):
        degrees, ladder = [1] * len(tails), []
        while compact_cnots(shape := Shape(rank, tuple(degrees))) <= budget:
            ladder.append(shape)
            lacks = [
                tail[degree] if degree + 1 < len(tail) else -1 for tail, degree in zip(tails, degrees, strict=True)
            ]
            if max(lacks) < 0:
                break
            degrees[int(np.argmax(lacks))] += 1
        by_couplings: dict[int, Shape] = {}
        for shape in ladder[:: -max(2 // rank, 1)][:3]:
            by_couplings.setdefault(min((budget - compact_cnots(shape)) // CNOTS_A_COUPLING, most_couplings), shape)
        yield from (Design(shape, count) for count, shape in by_couplings.items())


def varied(design: Design, rng: np.random.Generator) -> Design:
    """The design with one degree moved from one input to another at random, which leaves its cost unchanged."""
    degrees = np.array(design.shape.degrees)
    if (givers := np.flatnonzero(degrees > 1)).size:
        degrees[rng.choice(givers)] -= 1
        degrees[rng.integers(len(degrees))] += 1
    return design._replace(shape=Shape(design.shape.rank, tuple(degrees.tolist())))


def possible_couplings(inputs: int) -> list[Coupling]:
    """The candidate ZZ couplings, each between qubits of two inputs' registers.

    With more than three inputs, only pairs that include the first input are listed, which keeps them cheap.
    """
    pairs = [pair for pair in combinations(range(inputs), 2) if inputs <= 3 or not pair[0]]
    return [Coupling((2 * i + a, 2 * j + b)) for (i, j), a, b in product(pairs, (0, 1), (0, 1))] or [Coupling((0, 1))]
