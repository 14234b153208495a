"""Any representation, as a dense matrix. Some answers cost O(n**3)."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from ..._kernels.fitting.hfib import log_terms
from ..._kernels.fitting.resolvent import laplace_transform
from ..._kernels.fitting.sample import Sample
from ..._kernels.shared.gth import Factors
from ..._typing import Array
from .._structure import reachable
from .base import LOG_TINY, Backend, Phases, times_power_of_two
from .log_space import LogChain, log

_MOST_JUMPS = 200  # Sampling follows each path, unless paths are longer than this on average.


class DenseBackend(Backend):
    def __init__(self, phases: Phases) -> None:
        self.phases, self.alpha = phases, phases.alpha

    @cached_property
    def is_used(self) -> Array:
        """Which phases can be entered. A slow one that cannot would hide the true tail."""
        return reachable(self.phases.subgenerator, self.alpha > 0)

    @cached_property
    def used(self) -> Phases:
        return self.phases if self.is_used.all() else self.phases.among(self.is_used)

    def time_in_phases(self, inflow: Array) -> Array:
        return self._factors.left(inflow)

    def phases_given(self, age: float) -> Array:
        """The probability of each phase, given survival to `age`."""
        phases = np.zeros(len(self.alpha))
        phases[self.is_used] = np.exp(
            self._log_chain.phases_at(self.used.alpha, np.array([age]))[0][0]
        )
        return phases

    def time_scales(self) -> tuple[float, float]:
        longest_mean = self._factors.right(np.ones(len(self.alpha)))[self.is_used].max()
        return 1 / self.phases.exit_rates.max(), np.e * longest_mean  # by Markov's inequality

    def moment(self, order: int, unit: float = 1) -> float:
        (mantissa, unit_exponent), row, exponent = np.frexp(unit), self.alpha, 0
        for k in range(1, order + 1):
            row = self.time_in_phases(row)
            if not np.isfinite(row).all():
                return np.inf
            shift = int(np.frexp(row.max())[1])
            row, exponent = np.ldexp(row, -shift) * (k / mantissa), exponent + shift - unit_exponent
        return float(times_power_of_two(row.sum(), exponent))

    def laplace(self, s: Array) -> Array:
        alpha, matrix, exits = self.used
        result = np.empty_like(s)
        for k, point in enumerate(s):
            value = laplace_transform(alpha, matrix, exits, point, is_real=np.isrealobj(s))
            if np.isnan(value):  # A pivot of 0 need not be a pole of the whole chain.
                with suppress(np.linalg.LinAlgError):
                    shifted = point * np.eye(len(alpha)) - matrix
                    value = complex(alpha @ np.linalg.solve(shifted, exits))
            result[k] = value.real if np.isrealobj(s) else value
        return result

    def draw(self, size: int, rng: np.random.Generator) -> Array | None:
        alpha, matrix, exits = self.phases
        n, rates = len(alpha), -matrix.diagonal()
        if self.time_in_phases(alpha) @ rates > max(_MOST_JUMPS, n):
            return None
        jumps = np.column_stack([np.maximum(matrix, 0), exits])
        sources, targets = np.nonzero(jumps)
        # Phase i's jumps divide the stretch from i to i + 1, so one search serves all phases.
        cumulative = np.cumsum(jumps, axis=1)
        bounds = sources + (cumulative / cumulative[:, -1:])[sources, targets]
        durations, running = np.zeros(size), np.arange(size)
        phase = rng.choice(n, size, p=alpha)
        while len(running):
            durations[running] += rng.standard_exponential(len(running)) / rates[phase]
            spot = np.maximum(phase + rng.random(len(running)), np.nextafter(phase, n))
            phase = targets[np.searchsorted(bounds, spot)]
            running, phase = running[phase < n], phase[phase < n]
        return durations

    def log_density(self, t: Array, deep: bool) -> Array:
        result, doubtful = self._sweep(t, "exact")
        if deep and doubtful.any():
            phases, log_survival = self._log_chain.phases_at(self.used.alpha, t[doubtful])
            result[doubtful] = log_survival + logsumexp(phases + log(self.used.exit_rates), axis=1)
        return result

    def log_survival(self, t: Array, deep: bool) -> Array:
        result, doubtful = self._sweep(t, "tails")
        if deep and doubtful.any():
            result[doubtful] = self._log_chain.phases_at(self.used.alpha, t[doubtful])[1]
        return result

    def log_between(self, lower: Array, upper: Array, deep: bool) -> Array:
        result, doubtful = self._sweep(lower, "intervals", upper)
        if deep and doubtful.any():
            lower, upper = lower[doubtful], upper[doubtful]
            phases, log_survival = self._log_chain.phases_at(self.used.alpha, lower)
            absorbed = self._log_chain.absorbed_within(upper - lower)
            result[doubtful] = log_survival + logsumexp(phases + absorbed, axis=1)
        return result

    def far_hazard(self, t: Array) -> Array:
        phases, _ = self._log_chain.phases_at(self.used.alpha, t)
        return np.exp(phases) @ self.used.exit_rates

    @cached_property
    def _factors(self) -> Factors:
        return Factors(self.phases.subgenerator, self.phases.exit_rates)

    @cached_property
    def _log_chain(self) -> LogChain:
        return LogChain(self.used.subgenerator, self.used.exit_rates)

    def _sweep(self, t: Array, kind: str, upper: Array | None = None) -> tuple[Array, Array]:
        """One kind of logarithm from the fast kernel, and where underflow may have spoilt it."""
        alpha, matrix, exits = self.used
        unit = 2.0 ** -np.frexp(matrix.diagonal().min())[1]  # rates up to 1, by an exact scaling
        long = self.time_scales()[1]
        horizon = -2 * LOG_TINY * long  # all has underflowed by then
        rows = np.flatnonzero(t < horizon)
        rows = rows[np.argsort(t[rows])]
        columns = [t[rows] / unit, np.ones(len(rows))]
        if upper is not None:
            columns.insert(1, np.minimum(upper[rows], 2 * horizon) / unit)
        result = np.full(len(t), -np.inf)
        sample = Sample(**{kind: tuple(columns)})
        result[rows] = np.concatenate(log_terms(alpha, matrix * unit, exits * unit, sample))
        if kind == "exact":
            return result - np.log(unit), ~(result > LOG_TINY)
        return result, ~(result > LOG_TINY + np.log(long / unit))
