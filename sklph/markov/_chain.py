"""The continuous-time Markov chain."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import as_numbers, as_probabilities, check_integer, check_option, refuse_entries
from .._typing import Array
from ..distributions import PhaseType
from ..distributions._structure import reachable
from . import _arcs
from ._jets import Jet, Key
from ._measure import Measure
from ._parametric import Parametric, check_params
from ._reward import Reward
from ._solvers.generator import Generator
from ._solvers.linear import Options
from ._solvers.steady import LongRun
from ._solvers.transient import METHODS, evolve
from ._states import is_state, labelled, locate, state_vector

_MOST_PHASES = 10_000  # a PhaseType is dense


class CTMC:
    """A continuous-time Markov chain with labelled states.

    Parameters
    ----------
    generator : array-like, sparse matrix, DataFrame or SymPy matrix
        Entry (i, j) is the rate from state i to state j, and each row sums to 0.
    initial : state, dict, Series or array-like, default=None
        The state to start in, or the probability of each. None is the first state.
    states : sequence, default=None
        The labels; by default a DataFrame's index, or 0, 1, 2 and so on.
    params : dict, default=None
        The value of each parameter, by name. Rates, rewards and initial probabilities may be
        SymPy expressions in them.
    derivatives : dict, default=None
        Without SymPy: the generator's derivative by each parameter, as in ``{"a": dQ_da}``.
        A pair of names gives a second derivative. Those left out are 0.

    Attributes
    ----------
    params : dict

    Examples
    --------
    >>> from sklph.markov import CTMC
    >>> chain = CTMC.from_transitions([("up", "down", 0.01), ("down", "up", 0.99)], initial="up")
    >>> chain.steady_state().round(6).to_dict()
    {'up': 0.99, 'down': 0.01}
    """

    def __init__(
        self,
        generator: Any,
        initial: Any = None,
        states: Iterable[Any] | None = None,
        *,
        params: Mapping[Any, float] | None = None,
        derivatives: Mapping[Any, Any] | None = None,
    ) -> None:
        values, matrices = check_params(params), _by_key(derivatives or {})
        arcs, index = _arcs.from_matrices(generator, states, matrices, values)
        self._assemble(arcs, _read_initial(initial, index), index, values)

    @classmethod
    def from_transitions(
        cls,
        transitions: Any,
        initial: Any = None,
        params: Mapping[Any, float] | None = None,
        states: Iterable[Any] | None = None,
    ) -> CTMC:
        """A chain from rows of (source, target, rate).

        Parameters
        ----------
        transitions : iterable or DataFrame
            Rates between the same states add up. A self-loop only counts for transition rewards.
        initial, params
            As in the constructor.
        states : sequence, default=None
            All states, in the order wanted. By default, in the order of their first mention.
        """
        arcs, index = _arcs.from_transitions(transitions, states)
        return cls._of(arcs, _read_initial(initial, index), index, check_params(params))

    @cached_property
    def states(self) -> pd.Index:
        """The labels of the states."""
        return self._labels() if callable(self._labels) else self._labels

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self._arcs.starts) - 1

    @property
    def n_arcs(self) -> int:
        """The number of positive rates between different states."""
        return self._generator.incoming.nnz

    @property
    def generator(self) -> Any:
        """The generator, as a sparse array."""
        return self._generator.matrix()

    @property
    def initial(self) -> pd.Series:
        """The probability of starting in each state."""
        return pd.Series(self._start, self.states, name="probability", copy=True)

    @property
    def params(self) -> dict[str, float]:
        """The parameters' values. `with_params` changes them."""
        return dict(self._params)

    def with_params(self, params: Mapping[Any, float]) -> CTMC:
        """The same chain, with other values for some of its parameters."""
        if self._arcs.rates.given:
            raise ValueError(
                "A chain given by derivative matrices is only known at one point. To move or "
                "sample its parameters, write the rates as SymPy expressions."
            )
        values = check_params(params)
        self._check_names(values)
        return self._of(self._arcs, self._initial, self._labels, self._params | values)

    def steady_state(self, solver: str = "auto", max_iter: int = 10_000) -> pd.Series:
        """The long-run probability of each state, from the initial distribution.

        Parameters
        ----------
        solver : {"auto", "gth", "iterative"}, default="auto"
            GTH elimination keeps the relative accuracy of every probability, and is chosen for
            small or narrow chains. Iteration is accurate to about 1e-9 in the sum of the errors.
        max_iter : int, default=10000
            After this many iterations without convergence, `ConvergenceError` is raised.
        """
        check_option(solver, "solver", ("auto", "gth", "iterative"))
        chain = self
        if (options := Options(solver, check_integer(max_iter, "max_iter"))) != self._options:
            chain = copy(self)
            chain._options, chain._long_run = options, None
        return pd.Series(chain._steady([()])[()], self.states, name="probability")

    def transient(self, times: ArrayLike, method: str = "auto") -> Any:
        """The probability of each state: a row for each time, or a Series for one time.

        Parameters
        ----------
        times : float or array-like
        method : {"auto", "uniformization", "squaring", "krylov"}, default="auto"
            With q the largest total rate, uniformization leaves out less than 1e-16 of the
            probability for each time and for each 500 of q t. Squaring takes over for small stiff
            chains, with no loss. Krylov does for large stiff ones, to about 1e-9.
        """
        return self._over_time(times, False, method)

    def cumulative(self, times: ArrayLike, method: str = "auto") -> Any:
        """The expected time spent in each state up to each time. Arguments as for `transient`."""
        return self._over_time(times, True, method)

    def time_to(self, states: Any) -> PhaseType:
        """The time until the chain first enters one of `states`.

        Its `sf` is the reliability, and its `mean` the mean time to failure.

        Parameters
        ----------
        states : state, collection of states, or callable
            A function is asked about each state.
        """
        target = np.zeros(self.n_states, dtype=bool)
        if callable(states):
            target[:] = [states(state) for state in labelled(self.states)]
        else:
            several = isinstance(states, Iterable) and not isinstance(states, str)
            labels = states if several and not is_state(self.states, states) else [states]
            target[locate(self.states, labels, "time_to")] = True
        if self._start[target].any():
            culprit = self._label(np.argmax(target & (self._start > 0)))
            raise ValueError(f"The chain may start in {culprit!r}, which is a state to be reached.")

        rates = self._generator.incoming.T.multiply(~target[:, None]).tocsr()
        before = reachable(rates, self._start > 0) & ~target
        if (stuck := before & ~reachable(rates.T, target)).any():
            raise ValueError(
                f"The time may be infinite: from {self._label(np.argmax(stuck))!r}, none of those "
                "states can be reached."
            )
        phases = np.flatnonzero(before)
        if len(phases) > _MOST_PHASES:
            raise ValueError(
                f"That would take {len(phases):,} phases, but the most is {_MOST_PHASES:,}. Make "
                "the states absorbing, and use transient."
            )
        matrix, exits = self._generator.among(phases).matrix(), self._generator.rates_into(target)
        return PhaseType(self._start[phases], matrix, exits[phases])

    def measure(self, reward: Reward | None = None, kind: str = "steady", t: Any = None) -> Measure:
        """An expected reward, with its derivatives by the parameters.

        Parameters
        ----------
        reward : Reward, default=None
            None measures the probability of, or the time in, every state.
        kind : {"steady", "average", "instant", "cumulative"}, default="steady"
            "steady" and "instant" are the state reward in the long run and at time `t`. "average"
            and "cumulative" add transition rewards: as a long-run rate, and summed up to `t`.
        t : float or array-like, default=None
        """
        return Measure(self, reward, kind, None if t is None else check_times(t, "t"))

    def __repr__(self) -> str:
        return f"<CTMC with {self.n_states:,} states and {self.n_arcs:,} arcs>"

    @classmethod
    def _of(cls, *parts: Any) -> CTMC:
        chain = cls.__new__(cls)
        chain._assemble(*parts)
        return chain

    def _assemble(
        self,
        arcs: _arcs.Arcs,
        initial: Parametric,
        labels: pd.Index | Callable[[], pd.Index],
        params: dict[str, float],
    ) -> None:
        self._arcs, self._initial, self._labels, self._params = arcs, initial, labels, params
        rates = arcs.rates.at(params)
        _arcs.check_rates(arcs, rates, lambda: self.states)
        self._generator = Generator.of(arcs.matrix(rates))
        self._start = as_probabilities(initial.at(params), "initial")
        self._options = Options()
        self._long_run: LongRun | None = None

    def _label(self, position: Any) -> Any:
        return self.states[[position]].tolist()[0]

    def _check_names(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._params:
                raise ValueError(f"{name!r} is not among the parameters {list(self._params)}.")

    def _jets(self, keys: list[Key]) -> tuple[Jet, Jet]:
        """The generator and the initial vector."""
        rates = self._arcs.rates.jet(self._params, keys[1:])
        generators = {key: Generator.of(self._arcs.matrix(values)) for key, values in rates.items()}
        initial = self._initial.jet(self._params, keys[1:])
        for key, values in initial.items():
            if abs(values.sum()) > 1e-9 * np.abs(values).sum():
                raise ValueError(f"initial must sum to 1 whatever the value of {key[0]!r}.")
        return {(): self._generator} | generators, {(): self._start} | initial

    def _steady(self, keys: list[Key]) -> Jet:
        generators, initial = self._jets(keys)
        entered = np.any([values != 0 for values in initial.values()], axis=0)
        if self._long_run is None or not self._long_run.used[entered].all():
            self._long_run = LongRun(self._generator, entered, self._options)
        return self._long_run.distribution(generators, initial, keys)

    def _evolve(self, keys: list[Key], times: Array, integrate: bool, method: str = "auto") -> Jet:
        return evolve(*self._jets(keys), keys, np.atleast_1d(times), integrate, method)

    def _over_time(self, times: ArrayLike, integrate: bool, method: str) -> Any:
        check_option(method, "method", METHODS)
        checked = check_times(times, "times")
        rows = self._evolve([()], checked, integrate, method)[()]
        if checked.ndim == 0:
            return pd.Series(rows[0], self.states, name=float(checked))
        return pd.DataFrame(rows, pd.Index(checked, name="time"), self.states)


def check_times(times: ArrayLike, name: str) -> Array:
    values = as_numbers(times, name).copy()
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"{name} must be a number or a list of them; its shape is {values.shape}.")
    refuse_entries(~(values >= 0), values, name, "a time cannot be negative or missing")
    refuse_entries(np.isinf(values), values, name, "the long run is that of the steady state")
    return values


def _read_initial(initial: Any, states: pd.Index) -> Parametric:
    if initial is None:
        return Parametric(np.eye(1, len(states))[0])
    is_label = isinstance(initial, Hashable) and not callable(initial)
    if is_label and isinstance(initial, tuple) and len(initial) == len(states):
        is_label = is_state(states, initial)  # or else a vector
    if is_label:
        initial = {initial: 1}
    return state_vector(states, initial, "initial")


def _by_key(derivatives: Mapping[Any, Any]) -> dict[Key, Any]:
    keys = {}
    for names, matrix in derivatives.items():
        key = tuple(sorted(map(str, names))) if isinstance(names, tuple) else (str(names),)
        if len(key) not in (1, 2):
            raise ValueError(f"A derivative is by one name or by a pair; got {names!r}.")
        keys[key] = matrix
    return keys
