"""Real roots of polynomials in decimal arithmetic, for roots of wildly different sizes.

A polynomial is the list of its coefficients, from the constant up.
"""

from decimal import Decimal, getcontext
from itertools import pairwise

Polynomial = list[Decimal]


def value_of(polynomial: Polynomial, x: Decimal) -> Decimal:
    result = Decimal(0)
    for coefficient in reversed(polynomial):
        result = result * x + coefficient
    return result


def product_of(a: Polynomial, b: Polynomial) -> Polynomial:
    result = [Decimal(0)] * (len(a) + len(b) - 1)
    for i, left in enumerate(a):
        for j, right in enumerate(b):
            result[i + j] += left * right
    return result


def roots_and_turns(polynomial: Polynomial, low: Decimal, high: Decimal) -> list[Decimal]:
    """The roots between the limits, and those of all derivatives: a double root is among them."""
    slope = [k * coefficient for k, coefficient in enumerate(polynomial)][1:]
    if not any(slope):
        return []
    turns = roots_and_turns(slope, low, high)
    # Between neighbouring turns the polynomial is monotone, so it has one root at most.
    roots = [
        _root(polynomial, slope, a, b)
        for a, b in pairwise([low, *sorted(turns), high])
        if value_of(polynomial, a) * value_of(polynomial, b) < 0
    ]
    return roots + turns


def _root(polynomial: Polynomial, slope: Polynomial, low: Decimal, high: Decimal) -> Decimal:
    """Newton's method, which falls back on halving the bracket."""
    rises, x = value_of(polynomial, high) > 0, (low + high) / 2
    precision = Decimal(10) ** (10 - getcontext().prec)
    for _ in range(10 * getcontext().prec):
        value, gradient = value_of(polynomial, x), value_of(slope, x)
        low, high = (low, x) if (value > 0) == rises else (x, high)
        step = value / gradient if gradient else high - low
        if abs(step) <= precision * x:
            break
        x = x - step if low < x - step < high else (low + high) / 2
    return x
