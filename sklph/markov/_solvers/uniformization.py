"""exp(Q t) as a Poisson mixture of the steps of a discrete chain. Nothing is subtracted.

The series goes on until no state gains any more, relative to its own probability. It stops early
once every state has reached its long-run probability, since the ratios to those never grow again.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._kernels.chains.stepper import Stepper
from ..._typing import Array
from .generator import Generator
from .poisson import Poisson

MARGIN = 1.02  # of the rate over the largest outflow, so that the steps are not periodic
_MOST_TIMES = 16  # in one series; each needs a sum of its own
_CUT, _SETTLED, _TINY = 1e-14, 2e-9, 1e-280
_LIMIT_COST = 300  # sweeps


class Uniformization:
    """The vector has `n` probabilities, and then any blocks of derivatives.

    `limit` gives its long-run value, or None.
    """

    def __init__(
        self, generator: Generator, start: Array, n: int, limit: Callable[[], Array | None]
    ) -> None:
        self.generator, self.n, self._find_limit = generator, n, limit
        self.rate = MARGIN * float(generator.outflow.max()) or 1.0
        self.now, self.vector, self.integral = 0.0, start, np.zeros(len(start))
        self.n_steps = 0
        self._stepper = Stepper(generator.incoming, generator.outflow, self.rate, start)

    def rows(self, times: Array, integrate: bool, most_steps: float = np.inf) -> list[Array]:
        """The vector, or its integral, at as many of the ascending times as the steps allow."""
        rows: list[Array] = []
        sure = int(np.searchsorted(self.rate * times, most_steps))
        for part in (times[:sure], times[sure:]):
            for first in range(0, len(part), _MOST_TIMES):
                group = part[first : first + _MOST_TIMES]
                is_sure = len(rows) < sure
                sums = self._series(group, integrate, np.inf if is_sure else most_steps)
                if sums is None:
                    return rows
                self.now, self.vector = group[-1], sums[-1]
                if integrate:
                    sums = sums[:-1] / self.rate + self.integral
                    self.integral = sums[-1]
                rows += list(sums)
        return rows

    def _series(self, times: Array, integrate: bool, most_steps: float) -> Array | None:
        """A row for each time; for integrals, one more with the vector at the last."""
        terms = [(Poisson(self.rate * (t - self.now)), integrate) for t in times]
        last, stepper = terms[-1][0], self._stepper
        terms += [(last, False)] * integrate
        sums, stepper.vector[:] = np.zeros((len(terms), len(self.vector))), self.vector
        bulk = int(last.mean + 7.7 * np.sqrt(last.mean)) + 10
        done, before = 0, self.vector
        while done < last.end:
            count = max(8 if done >= bulk else min(bulk - done, 64), int(np.sqrt(done)))
            count = max(count, min(bulk - done, done // 8, 2**16))
            weights = [law.weights(done, done + count, kind) for law, kind in terms]
            stepper.accumulate(np.array(weights), sums)
            done, self.n_steps, x = done + count, self.n_steps + count, stepper.vector
            if done >= bulk:
                gains = last.rest(done, False) * np.abs(x)
                if (gains <= _CUT * np.abs(sums[-1]) + 1e-300).all():
                    break
            elif self._has_settled(before, x, count, terms, done):
                assert self._limit is not None
                return sums + np.outer([law.rest(done, kind) for law, kind in terms], self._limit)
            elif (spent := self.n_steps / most_steps) > 1 / 6:
                # To settle in time, its movement must have come down by that share of the digits.
                pace = np.abs(x[: self.n] - before[: self.n]).sum() / count
                if spent > 1 or pace * self.n_steps > 10 * _SETTLED**spent:
                    return None
            before = x.copy()
        return sums

    @cached_property
    def _limit(self) -> Array | None:
        return self._find_limit()

    def _has_settled(
        self, before: Array, x: Array, count: int, terms: list[tuple[Poisson, bool]], done: int
    ) -> bool:
        """`before` is the vector `count` steps earlier."""
        n, generator = self.n, self.generator
        saving = (terms[-1][0].mean - done) * generator.cost_of_step
        if "_limit" not in vars(self) and saving < _LIMIT_COST * generator.cost_of_sweep:
            return False
        if np.abs(x[:n] - before[:n]).sum() > 1e-7 or self._limit is None:
            return False
        blocks, limit = (v.reshape(-1, n) for v in (x / x[:n].sum(), self._limit))
        sizes = np.abs(limit) + np.abs(limit).sum(axis=1, keepdims=True) * limit[0]
        sizes[1:] += np.abs(blocks[1:]).max(axis=1, keepdims=True) * 1e-3 * limit[0]
        passing = (limit[0] == 0) & (blocks[0] > _TINY)
        if (np.abs(blocks - limit)[:, ~passing] > _SETTLED * sizes[:, ~passing] + _TINY).any():
            return False
        if not passing.any():
            return True
        # States that the chain leaves for good go on emptying at least at their slowest pace.
        kept = (x[:n][passing] / np.maximum(before[:n][passing], 1e-300)).max()
        steps = min(law.first for law, _ in terms if law.end > done) - done
        is_integral = terms[0][1]
        if is_integral and x[:n][passing].max() > 1e-30:
            return False
        return bool(steps > 0 and np.log(kept) * steps / count < np.log(_TINY))
