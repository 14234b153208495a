"""The Petri net as users see it: declare it, then ask a solver."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import as_generator, check_integer, check_n_phases, check_number, check_option
from ..._typing import Array, Seed
from ...distributions import PhaseType
from .._chain import CTMC, check_times
from .._dynamics import steady_jet, transient_jet
from .._parametric import check_params
from . import _regenerative, _supplementary
from ._builder import NetBuilder
from ._expansion import Expansion
from ._graph import Graph
from ._result import Flows, NetResult
from ._simulation import Simulation

_N_PHASES = 50


class Options(TypedDict, total=False):
    n_phases: int | Mapping[str, int]
    step: float
    n_runs: int
    horizon: float
    random_state: Seed
    params: Mapping[Any, float]
    max_states: int


@dataclass(frozen=True)
class _Query:
    times: Array | None
    integrate: bool
    options: Options
    params: dict[str, float]
    max_states: int


class PetriNet(NetBuilder):
    """A stochastic Petri net whose delays may have any distribution.

    Parameters
    ----------
    params : dict, default=None
        The values of the symbols in any SymPy rates.
    max_states : int, default=10_000_000
        The most markings, and the most states of an expansion. An unbounded net stops here.
    verbose : bool, default=False
        Print the progress of the search for markings.

    Examples
    --------
    >>> from sklph.markov import PetriNet
    >>> net = PetriNet().place("up", tokens=1).place("down")
    >>> net = net.exponential("fail", 0.125, inputs={"up": 1}, outputs={"down": 1})
    >>> net = net.deterministic("repair", 2.0, inputs={"down": 1}, outputs={"up": 1})
    >>> result = net.steady_state(method="regenerative")
    >>> round(result.expect(lambda m: m["up"] > 0), 9), round(result.throughput("fail"), 9)
    (0.8, 0.1)
    """

    def __init__(
        self,
        params: Mapping[Any, float] | None = None,
        *,
        max_states: int = 10_000_000,
        verbose: bool = False,
    ) -> None:
        super().__init__()
        self.params = check_params(params)
        self.max_states = _check_max_states(max_states)
        self.verbose = verbose
        self._graph: Graph | None = None

    def steady_state(self, method: str | None = None, **options: Unpack[Options]) -> NetResult:
        """The long-run behaviour.

        Parameters
        ----------
        method : {"phase_type", "regenerative", "simulation"}, default=None
            None solves a net with only exponential and immediate transitions exactly, and any
            other by "phase_type".
        **options
            As for `transient`. For "simulation", ``n_runs`` is 50 by default, and ``horizon`` is
            the length of each run, of which the first fifth is left out. By default the runs have
            2e7 events between them.
        """
        check_option(method, "method", (None, "phase_type", "regenerative", "simulation"))
        return self._solve(method, self._query(None, False, options))

    def transient(
        self, times: ArrayLike, method: str | None = None, **options: Unpack[Options]
    ) -> NetResult:
        """The behaviour at each of the times.

        Parameters
        ----------
        times : float or array-like
        method : {"phase_type", "supplementary", "simulation"}, default=None
            None solves a net with only exponential and immediate transitions exactly, and any
            other by "phase_type".
        **options
            ``n_phases`` (50; or a dictionary by transition) for "phase_type". ``step`` (a
            thousandth of the last time) for "supplementary". ``n_runs`` (100,000) and
            ``random_state`` for "simulation". ``params`` and ``max_states`` override the net's.
        """
        return self._over_time(times, False, method, options)

    def cumulative(
        self, times: ArrayLike, method: str | None = None, **options: Unpack[Options]
    ) -> NetResult:
        """The integrals from 0 to each of the times.

        Parameters
        ----------
        times, method, **options
            As for `transient`.
        """
        return self._over_time(times, True, method, options)

    def to_ctmc(self, **options: Unpack[Options]) -> CTMC:
        """The net as a Markov chain, with phase-type approximations of its general delays.

        A state holds the tokens of each place and then, under "<transition>.phase", each clock's
        phase, or -1. Symbolic rates stay symbolic.

        Parameters
        ----------
        **options
            ``n_phases``, ``params`` and ``max_states``, as for `transient`.
        """
        query = self._query(None, False, options)
        return self._expansion(query)[0].chain(query.params)

    def _over_time(
        self, times: ArrayLike, integrate: bool, method: str | None, options: Options
    ) -> NetResult:
        check_option(method, "method", (None, "phase_type", "supplementary", "simulation"))
        checked = np.atleast_1d(check_times(times, "times"))
        return self._solve(method, self._query(checked, integrate, options))

    def _query(self, times: Array | None, integrate: bool, options: Options) -> _Query:
        for unknown in options.keys() - Options.__annotations__.keys():
            raise TypeError(
                f"Unknown option {unknown!r}: use {', '.join(Options.__annotations__)}."
            )
        if not self._net.places:
            raise ValueError("The net has no places.")
        params = check_params(self.params) | check_params(options.get("params"))
        max_states = _check_max_states(options.get("max_states", self.max_states))
        return _Query(times, integrate, options, params, max_states)

    def _solve(self, method: str | None, query: _Query) -> NetResult:
        if method == "simulation":
            return self._simulate(query)
        if method == "regenerative":
            self._net.refuse_policies(method, ("pri", "prs"))
            flows = _regenerative.solve(graph := self._marking_graph(query), query.params)
            return _result(method, query, graph, flows)
        if method == "supplementary" and query.times is not None:
            self._net.refuse_policies(method, ("pri",))
            step = check_number(query.options.get("step", query.times.max() / 1000 or 1), "step")
            graph = self._marking_graph(query)
            flows = _supplementary.solve(graph, query.params, query.times, step, query.integrate)
            return _result(method, query, graph, flows)

        expansion, fits = self._expansion(query)
        chain = expansion.chain(query.params)
        if query.times is None:
            rows = steady_jet(chain, [()])[()][None]
        else:
            rows = transient_jet(chain, [()], query.times, query.integrate)[()]
        return replace(
            _result(
                "phase_type" if fits else "exact", query, expansion.graph, expansion.flows(rows)
            ),
            n_states=chain.n_states,
            fits={name: fit for name, (fit, _) in fits.items()},
            kl_divergence={name: divergence for name, (_, divergence) in fits.items()},
        )

    def _marking_graph(self, query: _Query) -> Graph:
        graph = self._graph
        if graph is None or graph.net is not self._net or graph.n_markings > query.max_states:
            graph = self._graph = Graph.of(self._net, query.max_states, self.verbose)
        return graph

    def _expansion(self, query: _Query) -> tuple[Expansion, dict[str, tuple[PhaseType, float]]]:
        self._net.refuse_policies("phase_type", ("pri",))
        wanted, delays = query.options.get("n_phases", _N_PHASES), self._net.delays
        sizes = wanted if isinstance(wanted, Mapping) else dict.fromkeys(delays, wanted)
        for name in sizes.keys() - delays.keys():
            raise ValueError(f"n_phases names {name!r}, which is no transition with a clock.")
        graph, fits = self._marking_graph(query), {}
        for name, delay in delays.items():
            try:
                fits[name] = delay.phase_type(check_n_phases(sizes.get(name, _N_PHASES)))
            except ValueError as error:
                raise ValueError(f"In the delay of {name!r}: {error}") from None
        return Expansion(graph, [fit for fit, _ in fits.values()], query.max_states), fits

    def _simulate(self, query: _Query) -> NetResult:
        options, horizon = query.options, None
        n_runs = options.get("n_runs", 50 if query.times is None else 100_000)
        n_runs = check_integer(n_runs, "n_runs", least=2)
        rng = as_generator(options.get("random_state"))
        simulation = Simulation(self._net, query.params, query.max_states, rng)
        if query.times is None:
            horizon = (
                options["horizon"] if "horizon" in options else simulation.default_horizon(n_runs)
            )
            outcome = simulation.steady_state(check_number(horizon, "horizon"), n_runs)
        else:
            run = simulation.cumulative if query.integrate else simulation.transient
            outcome = run(query.times, n_runs)
        return NetResult(
            "simulation",
            query.times,
            outcome.tokens.shape[1],
            self._net,
            outcome.tokens,
            outcome.occupancy,
            partial(np.take, outcome.firings, axis=2),
            outcome.group_sizes,
            horizon=horizon,
        )


def _result(method: str, query: _Query, graph: Graph, flows: Flows) -> NetResult:
    throughput = partial(flows.throughput, graph, query.params, query.integrate)
    return NetResult(
        method, query.times, len(graph), graph.net, graph.tokens, flows.occupancy, throughput
    )


def _check_max_states(value: Any) -> int:
    """A float such as 1e7 will do. Markings are numbered in 31 bits."""
    return int(min(check_number(value, "max_states"), 2**30))
