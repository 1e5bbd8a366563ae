"""Find the phases with which a chain, or a register of two chains, computes a given real polynomial.

This is phase finding for symmetric quantum signal processing, by Newton's method.
"""

import numpy as np

from qpinn.arguments import checked
from qpinn.arrays import Array, finite_array
from qpinn.circuits.chains import amplitudes, symmetric_chain
from qpinn.errors import InputError
from qpinn.polynomials.chebyshev import largest_magnitude, nodes

# The largest magnitude to which a polynomial is scaled. Newton's method slows as it nears 1, and this margin costs 2%
# more shots for each input.
_HEADROOM = 0.99
_NEWTON_STEPS = 60
_BATCH_ELEMENTS = 1_000_000


class SynthesisError(InputError):
    """The phases found do not reproduce the polynomial."""


@checked()
def chain_phases(coefficients: Array) -> Array:
    """Find the phases of chains that compute given polynomials, each of them even or odd.

    The result is checked by evaluating each chain at enough points to determine its polynomial.

    Args:
        coefficients: An array (rows, L + 1) with the Chebyshev coefficients of one polynomial in each row, lowest
            degree first. A vector counts as one row. Each polynomial must have the parity of L, and its values on
            [-1, 1] must stay within [-1, 1].

    Returns:
        An array (rows, L + 1) of phases. For each row, the `<+|U|+>` of its `chain` is real and equals the polynomial.

    Raises:
        InputError: If the phases do not reproduce a polynomial, as when it has mixed parity or exceeds 1.
    """
    coefficients = finite_array(coefficients, "coefficients", 2)
    degree = coefficients.shape[1] - 1
    if degree == 0:
        phases = 2 * np.arccos(np.clip(coefficients, -1, 1))
    else:
        batch = max(1, _BATCH_ELEMENTS // degree**2)
        phases = np.concatenate(
            [_symmetric_phases(coefficients[start : start + batch]) for start in range(0, len(coefficients), batch)]
        )
        # With symmetric phases, <+|U|+> = Re P + i Q sqrt(1 - x^2) with Q real. These opposite shifts of the two end
        # phases make Q imaginary, so that it drops out.
        phases[:, 0] += np.pi / 2
        phases[:, -1] -= np.pi / 2
    angles = np.linspace(0, np.pi, 2 * degree + 2)
    error = np.abs(amplitudes(phases, angles).sum(axis=0) - _series(coefficients, angles)).max()
    if not error <= 1e-14 * (degree + 4):
        raise SynthesisError(
            f"The phases miss a polynomial of degree {degree} by {error:.1e}. "
            "A chain needs a polynomial of one parity that stays within [-1, 1]."
        )
    return phases


@checked()
def register_phases(coefficients: Array) -> tuple[Array, Array, Array]:
    """Find the phases of registers that compute given real polynomials, of any parity and size, for `tensor_circuit`.

    A polynomial's even and odd parts each go to one of the register's two chains. Its scale is nearly the least
    possible, as the larger part almost reaches the chains' bound of 1.

    Args:
        coefficients: An array (rows, L + 1) with the Chebyshev coefficients of one polynomial in each row, lowest
            degree first. A vector counts as one row, and a constant is padded to L = 1.

    Returns:
        The phases of the short chains (rows, L), those of the long chains (rows, L + 1), and the scales (rows,). Each
        polynomial equals its scale times the mean of `<+|U|+>` over its two chains.

    Raises:
        InputError: If the coefficients are not finite numbers, or the phases do not reproduce a polynomial.
    """
    coefficients = finite_array(coefficients, "coefficients", 2)
    coefficients = np.pad(coefficients, ((0, 0), (0, int(coefficients.shape[1] == 1))))
    degree = coefficients.shape[1] - 1
    in_long_chain = np.arange(degree + 1) % 2 == degree % 2
    parts = (2 * coefficients * ~in_long_chain)[:, :-1], 2 * coefficients * in_long_chain
    scales = np.maximum(*map(largest_magnitude, parts)) / _HEADROOM
    short, long = (chain_phases(part / np.where(scales > 0, scales, 1)[:, None]) for part in parts)
    return short, long, scales


def _series(coefficients: Array, angles: Array) -> Array:
    return coefficients @ np.cos(np.outer(np.arange(coefficients.shape[1]), angles))


def _symmetric_phases(coefficients: Array) -> Array:
    """Return palindromic phases for each row, by Newton's method on their first half. It starts from the chain whose
    real part is zero."""
    degree = coefficients.shape[1] - 1
    free = degree // 2 + 1
    mirror = np.minimum(np.arange(degree + 1), np.arange(degree, -1, -1))
    angles = np.arccos(nodes(2 * free)[:free])
    target = _series(coefficients, angles)
    half = np.zeros((len(coefficients), free))
    half[:, 0] = np.pi / 2
    previous = np.inf
    for _ in range(_NEWTON_STEPS):
        found, gradients = symmetric_chain(half, degree, angles)
        miss = found - target
        error = np.abs(miss).max()
        if error < 4e-16 * free or previous / 2 < error < 1e-14 * degree:
            break
        previous = error
        try:
            half -= np.linalg.solve(gradients.swapaxes(1, 2), miss[..., None])[..., 0]
        except np.linalg.LinAlgError:
            break
    return half[:, mirror]
