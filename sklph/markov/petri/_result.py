"""What every solver returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtrit

from ..._checks import as_numbers, check_fraction
from ..._typing import Array
from ...distributions import PhaseType
from ._definition import Definition
from ._functions import evaluate
from ._graph import Graph, as_labels


class Flows(NamedTuple):
    """A numerical solver's answer, by time and marking."""

    occupancy: Array
    firing: dict[int, Array]  # the rate of each clock, by its bit

    def throughput(
        self, graph: Graph, params: Mapping[str, float], cumulative: bool, transition: int
    ) -> Array:
        causes = {0: self.occupancy} | self.firing
        total = sum(flow @ graph.firings(transition, bit, params) for bit, flow in causes.items())
        return np.asarray(total + cumulative * graph.initial_firings(transition))


@dataclass(frozen=True, repr=False, eq=False)
class NetResult:
    """A net's behaviour in the long run, or over time.

    Each method gives a number for the steady state, and a Series over the times otherwise. For
    `PetriNet.cumulative`, all values are integrals from time 0.

    Attributes
    ----------
    method : str
        The solver; "exact" if the net is a Markov chain.
    times : ndarray or None
    n_states : int
        The size of what was solved: the chain's states, the markings, or those that a simulation
        found occupied.
    kl_divergence : dict
        For "phase_type": by transition, the divergence from its delay to the approximation. It is
        0 if the delay was phase-type already, and inf if it is deterministic.
    fits : dict
        For "phase_type": the approximations themselves.
    horizon : float or None
        The length of each run, for a simulated steady state.
    """

    method: str
    times: Array | None
    n_states: int
    _net: Definition
    _tokens: Array
    _occupancy: Any  # by (group of runs, time) and marking
    _throughput: Callable[[int], Array]  # of a transition, by (group of runs, time)
    _group_sizes: Array = field(default_factory=lambda: np.ones(1))
    kl_divergence: dict[str, float] = field(default_factory=dict)
    fits: dict[str, PhaseType] = field(default_factory=dict)
    horizon: float | None = None

    def expect(self, function: Callable[..., Any]) -> Any:
        """The mean of a function of the marking; for a condition, its probability.

        Parameters
        ----------
        function : callable
            It gets the marking, as in ``lambda m: m["up"] > 0``.
        """
        return self._shaped(self._mean(self._by_group(function)))

    def throughput(self, transition: str) -> Any:
        """The rate at which a transition fires; for a cumulative result, its number of firings.

        Parameters
        ----------
        transition : str
        """
        return self._shaped(self._mean(self._by_group(transition)))

    def standard_error(self, measure: Callable[..., Any] | str) -> Any:
        """The sampling error of a simulated `expect` or `throughput`.

        Parameters
        ----------
        measure : callable or str
            A function of the marking, or the name of a transition.
        """
        if len(self._group_sizes) == 1:
            raise ValueError(f"Only simulation has a sampling error, but this is {self.method!r}.")
        groups = self._by_group(measure)
        spread = self._mean((groups - self._mean(groups)) ** 2)
        return self._shaped(np.sqrt(spread / (len(groups) - 1)))

    def interval(
        self, measure: Callable[..., Any] | str, confidence: float = 0.95
    ) -> tuple[Any, Any]:
        """The lower and upper confidence limits of a simulated `expect` or `throughput`.

        Parameters
        ----------
        measure : callable or str
            As for `standard_error`.
        confidence : float, default=0.95
        """
        error, level = self.standard_error(measure), check_fraction(confidence, "confidence")
        reach = error * float(stdtrit(len(self._group_sizes) - 1, (1 + level) / 2))
        mean = self._shaped(self._mean(self._by_group(measure)))
        return mean - reach, mean + reach

    def to_frame(self) -> pd.DataFrame:
        """A row for each marking, and a column for each time, or the one column "probability"."""
        shares = self._group_sizes[None] / self._group_sizes.sum()
        n_times = 1 if self.times is None else len(self.times)
        mean = sparse.kron(shares, sparse.eye_array(n_times), format="csr") @ self._occupancy
        return pd.DataFrame(
            (mean.toarray() if sparse.issparse(mean) else mean).T,
            as_labels(list(self._net.places), self._tokens),
            ["probability"] if self.times is None else pd.Index(self.times, name="time"),
        )

    def __repr__(self) -> str:
        when = "steady state" if self.times is None else f"{len(self.times):,} times"
        return f"<NetResult ({self.method}): {when}, {self._tokens.shape[1]:,} markings>"

    def _by_group(self, measure: Callable[..., Any] | str) -> Array:
        if isinstance(measure, str):
            values = self._throughput(self._net.number_of(measure))
        else:
            found = evaluate(measure, self._net.places, self._tokens, "The function")
            values = self._occupancy @ as_numbers(found, "The function's result")
        return values.reshape(len(self._group_sizes), -1)

    def _mean(self, groups: Array) -> Array:
        return np.average(groups, axis=0, weights=self._group_sizes)

    def _shaped(self, values: Array) -> Any:
        if self.times is None:
            return float(values[0])
        return pd.Series(values, pd.Index(self.times, name="time"))
