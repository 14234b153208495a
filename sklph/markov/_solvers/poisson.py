"""The Poisson weights of uniformization, with the relative accuracy of even the smallest."""

from functools import cached_property

import numpy as np

from ..._typing import Array


def short_table(means: Array, n_terms: int = 24) -> tuple[Array, Array]:
    """For means up to 1: a row of probabilities for each, and one of the tails P(N > u)."""
    ratios = np.column_stack([np.ones(len(means)), means[:, None] / np.arange(1, n_terms + 1)])
    weights = np.cumprod(ratios, axis=1)
    weights /= weights.sum(axis=1, keepdims=True)
    return weights[:, :-1], np.cumsum(weights[:, :0:-1], axis=1)[:, ::-1]


class Poisson:
    """Its probabilities are below 1e-290 outside the counts from `first` up to `end`."""

    def __init__(self, mean: float) -> None:
        reach = 38 * np.sqrt(mean)
        self.mean, self.first, self.end = mean, int(max(mean - reach, 0)), int(mean + reach) + 200

    @cached_property
    def probabilities(self) -> Array:
        mode = int(self.mean)
        left = np.cumprod(np.arange(mode, self.first, -1) / self.mean)
        right = np.cumprod(self.mean / np.arange(mode + 1, self.end))
        weights = np.concatenate([left[::-1], [1], right])
        return weights / weights.sum()

    @cached_property
    def _tails(self) -> Array:
        return np.append(np.cumsum(self.probabilities[:0:-1])[::-1], 0)

    def weights(self, start: int, stop: int, integrate: bool) -> Array:
        """P(N = u) for u from `start` up to `stop`; or for an integral, P(N > u)."""
        result = np.zeros(stop - start)
        result[: max(min(self.first, stop) - start, 0)] = integrate
        if (low := max(start, self.first)) < (high := min(stop, self.end)):
            table = self._tails if integrate else self.probabilities
            result[low - start : high - start] = table[low - self.first : high - self.first]
        return result

    def rest(self, start: int, integrate: bool) -> float:
        """The sum of the weights from `start` on."""
        if start <= self.first:
            return self.mean - start if integrate else 1
        return float(self.weights(start, max(self.end, start), integrate).sum())
