"""The mean of any function of a duration, by quadrature."""

from collections.abc import Callable

import numpy as np

from .._checks import warn
from .._data.quadrature import integrate
from .._typing import Array
from ._backends import Backend

_PANELS = 4  # an octave; enough for a mode whose width is 1% of its place
_LEAST_DENSITY = 1e-250  # times the time; beyond that, nothing is left but a function that explodes


def expectation(
    backend: Backend,
    pdf: Callable[[Array], Array],
    function: Callable[[Array, Array], Array],
    lower: float,
    upper: float,
) -> float:
    """The integral of `function(times, densities)` times the density, between the limits."""
    short, long = backend.time_scales()
    first, last = max(lower, 0), min(upper, 700 * long)
    if first >= last:
        return 0.0
    start = max(first, 1e-12 * min(short, last))
    ladder = np.geomspace(start, last, 2 + int(_PANELS * (np.log2(last) - np.log2(start))))
    edges = np.union1d(np.append(ladder, first), backend.sharp_places())

    def integrand(times: Array) -> Array:
        densities, values = pdf(times), np.zeros(len(times))
        inside = (densities * times > _LEAST_DENSITY) | ((times < short) & (densities > 0))
        if inside.any():
            values[inside] = function(times[inside], densities[inside]) * densities[inside]
        return values

    times, terms, _ = integrate(integrand, edges[(edges >= first) & (edges <= last)])
    # A function may overflow far out in the tail, where the density has long been negligible.
    if not (finite := np.isfinite(terms)).all():
        end = int(np.argmin(finite))
        if not (times[end] > long and pdf(times[end]) * times[end] < 1e-30):
            raise ValueError(f"The function is not finite at {times[end]:.6g}, so it has no mean.")
        times, terms = times[:end], terms[:end]
    reach = times[terms != 0].max(initial=0)
    is_cut_short = not finite.all() or (reach > long > first and pdf(reach) * reach < 1e-200)
    if is_cut_short and np.abs(terms[times > 0.95 * reach]).sum() > 1e-9 * np.abs(terms).sum():
        warn(
            "The function grows as fast as the density falls, so its mean may be infinite. This "
            f"is the integral up to {reach:.6g}."
        )
    nearest = times[times > 0][0]
    if first == 0 and np.abs(terms[times < 1e4 * nearest]).sum() > 1e-9 * np.abs(terms).sum():
        warn(
            "The function grows too fast towards 0, so its mean may be infinite. This is the "
            f"integral from {nearest:.3g}."
        )
    return float(terms.sum())
