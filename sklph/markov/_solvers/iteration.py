"""Iteration on a closed class, until every state's value has settled relative to its own size.

A small change proves little where parts of a chain are weakly joined: any split of the probability
between them has one. Two starts would end with different splits, so they must also agree.
"""

import numpy as np

from ..._threads import blas_on_one_thread, poll, thread_map
from ..._typing import Array
from .generator import Generator
from .multilevel import FLOOR, Grouping, Multilevel, Sweeps

_TOLERANCE = 1e-9
_NEGLIGIBLE = 1e-280  # a probability that the floor may have disturbed
_DEPTH = 10  # earlier steps that are mixed
_STEPS_A_ROUND = 3


class Mixer:
    """Anderson's acceleration: go on from the mix of recent results with the least change."""

    def __init__(self, point: Array) -> None:
        self.point, self.change = point, np.inf
        self._results, self._changes = np.empty((2, _DEPTH, len(point)))  # as differences
        self._products = np.zeros((_DEPTH, _DEPTH))
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def step(self, result: Array, reach: float) -> None:
        """`result` is what relaxation makes of the point. Mixing moves no entry beyond `reach`."""
        change = result - self.point
        self.point, self.change = result, float(max(change.max(), -change.min()))
        last, self._last = self._last, (result, change)
        if last is None:
            return
        row, size = self._count % _DEPTH, min(self._count + 1, _DEPTH)
        self._count += 1
        np.subtract(result, last[0], out=self._results[row])
        np.subtract(change, last[1], out=self._changes[row])
        changes = self._changes[:size]
        self._products[row, :size] = self._products[:size, row] = changes @ changes[row]
        norms = np.sqrt(self._products.diagonal()[:size]) + 1e-150
        cosines = self._products[:size, :size] / np.outer(norms, norms) + 1e-12 * np.eye(size)
        shift = np.linalg.solve(cosines, changes @ change / norms) / norms @ self._results[:size]
        self.point = result - np.clip(shift, -reach, reach, out=shift)


class Iteration:
    """For x Q = 0, on the logarithms; or for x Q + supply = 0, on x over the probabilities."""

    def __init__(
        self, generator: Generator, supply: Array | None = None, stationary: Array | None = None
    ) -> None:
        self.generator, self.supply, n = generator, supply, len(generator)
        self.relaxation: Sweeps | Multilevel = Sweeps(generator)
        self.n_steps, self.n_sweeps, self.error = 0, 0, np.inf
        self._trail: list[tuple[int, float]] = []  # sweeps so far, and the error then
        noise = np.random.default_rng(0).random(n) + np.linspace(-1, 0, n)
        if stationary is None:
            # Sweeps soon raise a probability that is too small, but lower a large one slowly.
            first, source = np.zeros(n), np.eye(1, n)[0] * generator.outflow[0]
            Sweeps(generator, (1, 0)).correct(first, source)
            self.relaxation.balance(first)
            first = np.log(first)
        else:
            self._unit = np.maximum(stationary, FLOOR)
            first = self._corrected(np.zeros(n))
            noise *= np.abs(first).max()
        self._pair = [Mixer(first), Mixer(first + noise)]

    @property
    def is_done(self) -> bool:
        return self.error <= _TOLERANCE

    @property
    def solution(self) -> Array:
        if self.supply is not None:
            return self._pair[0].point * self._unit
        x = np.exp(self._pair[0].point)
        return x * (x > _NEGLIGIBLE) / x.sum()

    def advance(self, most_steps: int) -> None:
        n_steps = min(_STEPS_A_ROUND, most_steps)
        relaxed = self._balanced if self.supply is None else self._corrected

        def run(mixer: Mixer) -> None:
            for _ in range(n_steps):
                poll()
                mixer.step(relaxed(mixer.point), 2 if self.supply is None else np.inf)

        with blas_on_one_thread():
            thread_map(run, self._pair)
        first, second = (mixer.point for mixer in self._pair)
        gap, size = np.abs(first - second), 1.0
        if self.supply is None:
            gap[np.maximum(first, second) < np.log(_NEGLIGIBLE)] = 0
        else:
            size = np.abs(first).max() + FLOOR
        self.error = max(gap.max(), self._pair[0].change) / size
        self.n_steps += n_steps
        self.n_sweeps += n_steps * self.relaxation.cost
        self._trail.append((self.n_sweeps, self.error))

    def sweeps_to_go(self) -> float:
        """At the pace of the later half of the rounds with this relaxation."""
        if len(self._trail) < 3:
            return 0
        then, error = self._trail[(len(self._trail) - 1) // 2]
        if not self.error < error:
            return np.inf
        pace = np.log(error / self.error) / (self.n_sweeps - then)
        return float(np.log(self.error / _TOLERANCE) / pace)

    def regroup(self) -> None:
        """Go on with coarse chains, made for the probabilities as they are known by now."""
        known = np.maximum(self.solution, FLOOR) if self.supply is None else self._unit
        self.relaxation = Multilevel(self.generator, Grouping(self.generator, known), known)
        self._trail = []
        for mixer in self._pair:
            mixer.forget()

    def _balanced(self, logarithms: Array) -> Array:
        self.relaxation.balance(x := np.exp(logarithms))
        return np.log(x, out=x)

    def _corrected(self, ratios: Array) -> Array:
        assert self.supply is not None
        self.relaxation.correct(x := ratios * self._unit, self.supply)
        return x / self._unit - x.sum()
