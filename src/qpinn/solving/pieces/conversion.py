"""Turn a piece's coefficients into the model that was asked for, with no training."""

from qpinn.arrays import Box
from qpinn.limits import MAX_RANK
from qpinn.models.base import Function
from qpinn.models.shared import SharedCounterpart
from qpinn.solving.pieces.terms import Terms
from qpinn.solving.request import Request

# The largest rank, for each input, that is kept as a plain sum of products. Above it, a sum with shared factors is
# quicker to compile and to evaluate.
_RANK_AN_INPUT = 16


MOST_REGISTERS = 12
"""The most registers, one for each input, in the paper's circuit.

Each register doubles the circuit's scale, so a larger circuit would need over ten million times the shots.
"""


def convert(request: Request, box: Box, terms: Terms) -> Function:
    """The requested model if the rank is low; otherwise a long sum with shared factors, still to be compressed."""
    most = MAX_RANK if request.model.has_layer else _RANK_AN_INPUT * (len(box) + 1)
    is_short = terms.least_rank() <= most and (len(box) <= MOST_REGISTERS or request.model.has_layer)
    if is_short and ((polynomial := terms.products).rank <= most or len(box) < 3):
        return request.computing(box, polynomial)
    return SharedCounterpart.from_factors(box, terms.factors, terms.indices, terms.weights)
