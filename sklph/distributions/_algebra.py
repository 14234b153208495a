"""Operations on independent phase-type durations whose result is phase-type again."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from .._checks import as_probabilities
from .._typing import Array
from ._erlang_mixture import ErlangMixture
from ._phase_type import PhaseType

# The result's subgenerator is dense: this many phases take 800 MB.
_MOST_PHASES = 10_000


def convolve(*distributions: PhaseType) -> PhaseType:
    """The sum of independent durations; also written ``a + b``.

    >>> from sklph import CF1, convolve
    >>> convolve(CF1([1], [2]), CF1([1], [4])).mean()
    0.75
    """
    return _fold(_sum, distributions)


def minimum(*distributions: PhaseType) -> PhaseType:
    """The shortest of independent durations: the life of a system in series.

    >>> from sklph import CF1, minimum
    >>> minimum(CF1([1], [1]), CF1([1], [3])).mean()
    0.25
    """
    return _fold(_first, distributions)


def maximum(*distributions: PhaseType) -> PhaseType:
    """The longest of independent durations: the life of a system in parallel.

    >>> from sklph import CF1, maximum
    >>> maximum(CF1([1], [1]), CF1([1], [1])).mean()
    1.5
    """
    return _fold(_last, distributions)


def mixture(distributions: Sequence[PhaseType], weights: ArrayLike | None = None) -> PhaseType:
    """One of the distributions, chosen with these probabilities (by default, equal ones).

    >>> from sklph import CF1, mixture
    >>> mixture([CF1([1], [1]), CF1([1], [2])], [0.5, 0.5]).mean()
    0.75
    """
    count = len(check_distributions(distributions))
    shares = as_probabilities(np.full(count, 1 / count) if weights is None else weights, "weights")
    if len(shares) != count:
        raise ValueError(f"There are {len(shares)} weights for {count} distributions.")

    def joined(name: str, factors: Array) -> Array:
        pairs = zip(factors, distributions, strict=True)
        return np.concatenate([factor * getattr(d, name) for factor, d in pairs])

    ones = np.ones(count)
    if all(isinstance(d, ErlangMixture) for d in distributions):
        return ErlangMixture(
            joined("weights", shares), joined("shapes", ones), joined("rates", ones)
        )
    matrix = block_diag(*(d.subgenerator for d in distributions))
    return PhaseType(joined("alpha", shares), matrix, joined("exit_rates", ones))


def check_distributions(distributions: Sequence[PhaseType]) -> Sequence[PhaseType]:
    if len(distributions) == 0:
        raise ValueError("At least one distribution is needed.")
    for d in distributions:
        if not isinstance(d, PhaseType):
            raise TypeError(
                f"Expected an sklph distribution, not {type(d).__name__}. "
                "A fitted estimator has one in distribution_."
            )
    return distributions


def _fold(
    operation: Callable[[PhaseType, PhaseType], PhaseType], distributions: Sequence[PhaseType]
) -> PhaseType:
    return reduce(operation, check_distributions(distributions))


def _sum(a: PhaseType, b: PhaseType) -> PhaseType:
    matrix = block_diag(a.subgenerator, b.subgenerator)
    matrix[: a.n_phases, a.n_phases :] = np.outer(a.exit_rates, b.alpha)
    alpha, exits = np.pad(a.alpha, (0, b.n_phases)), np.pad(b.exit_rates, (a.n_phases, 0))
    return PhaseType(alpha, matrix, exits)


def _first(a: PhaseType, b: PhaseType) -> PhaseType:
    if a.n_phases * b.n_phases > _MOST_PHASES:
        raise ValueError(
            f"Running {a.n_phases:,} phases beside {b.n_phases:,} takes more than "
            f"{_MOST_PHASES:,} phases. Shrink one first, with CF1PhaseType().fit_density."
        )
    matrix = np.kron(a.subgenerator, np.eye(b.n_phases))
    matrix += np.kron(np.eye(a.n_phases), b.subgenerator)
    exits = np.add.outer(a.exit_rates, b.exit_rates).ravel()
    return PhaseType(np.kron(a.alpha, b.alpha), matrix, exits)


def _last(a: PhaseType, b: PhaseType) -> PhaseType:
    """Phases: both running, then only `a`, then only `b`."""
    both = _first(a, b)
    n = both.n_phases
    matrix = block_diag(both.subgenerator, a.subgenerator, b.subgenerator)
    matrix[:n, n : n + a.n_phases] = np.kron(np.eye(a.n_phases), b.exit_rates[:, None])
    matrix[:n, n + a.n_phases :] = np.kron(a.exit_rates[:, None], np.eye(b.n_phases))
    exits = np.concatenate([np.zeros(n), a.exit_rates, b.exit_rates])
    return PhaseType(np.pad(both.alpha, (0, len(matrix) - n)), matrix, exits)
