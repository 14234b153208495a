"""Solves x Q + supply = 0, where the states either all leak away or form one closed class."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab
from threadpoolctl import threadpool_limits

from ..._kernels.shared.gth import Factors
from ..._threads import poll, thread_map
from ..._typing import Array
from . import ConvergenceError
from .generator import Generator

# (operations, numbers stored) up to which elimination goes first, and up to which it steps in
# when iteration has failed.
_CHEAP, _FEASIBLE = (1e9, 5e7), (3e11, 2.5e8)
_RESIDUAL, _AGREEMENT = 1e-11, 1e-9  # relative, in the 1-norm
_RESTART = 200


@dataclass(frozen=True)
class Options:
    solver: str = "auto"
    max_iter: int = 10_000


class System:
    """`leak` is each state's rate out of the system; None for a closed class."""

    def __init__(self, generator: Generator, leak: Array | None, options: Options) -> None:
        self.generator, self.leak, self.options = generator, leak, options
        self.direct = options.solver == "gth" or (options.solver == "auto" and self._within(_CHEAP))

    @cached_property
    def stationary(self) -> Array:
        """Of a closed class."""

        def eliminate() -> Array:
            return self._factored(np.zeros(len(self.generator)), "stationary")()

        result = np.maximum(self._either(eliminate, None, lambda x: x / x.sum()), 0)
        return result / result.sum()

    def solve(self, supply: Array) -> Array:
        """In a closed class the supply must sum to 0, and the solution returned does too."""

        def settle(x: Array) -> Array:
            return x if self.leak is not None else x - x.sum() * self.stationary

        if not supply.any():
            return np.zeros(len(supply))
        return self._either(lambda: settle(self._inverse(supply)), supply, settle)

    def _within(self, limits: tuple[float, float]) -> bool:
        return bool(np.all(np.less_equal(self.generator.elimination_cost(), limits)))

    def _either(
        self, eliminate: Callable[[], Array], supply: Array | None, settle: Callable[[Array], Array]
    ) -> Array:
        if not self.direct:
            try:
                return _iterate(self.generator, supply, settle, self.options.max_iter)
            except ConvergenceError:
                if self.options.solver != "auto" or not self._within(_FEASIBLE):
                    raise
                self.direct = True
        with np.errstate(all="ignore"):
            result = eliminate()
        if not np.isfinite(result).all():
            raise ConvergenceError("Parts of the chain are joined by flows too small for a double.")
        return result

    @cached_property
    def _inverse(self) -> Callable[[Array], Array]:
        """One factorisation for all right-hand sides."""
        leak = self.leak
        if leak is None:
            # A leak in one state makes the matrix regular, and a supply that sums to 0 sends
            # nothing through it. In the most probable state it costs no accuracy.
            busiest = np.argmax(self.stationary)
            leak = self.generator.outflow * (np.arange(len(self.generator)) == busiest)
        return self._factored(leak, "left")

    def _factored(self, leak: Array, method: str) -> Callable[..., Array]:
        """A method of the GTH factors, as if they had the states in their own order."""
        order, rates = self.generator.band[0], self.generator.incoming.T
        if (np.diff(order) != 1).any():
            rates = rates[order][:, order]
        apply, place = getattr(Factors(rates, leak[order]), method), np.argsort(order)
        return lambda *vectors: apply(*(vector[order] for vector in vectors))[place]


def _iterate(
    generator: Generator, supply: Array | None, settle: Callable[[Array], Array], max_iter: int
) -> Array:
    """BiCGSTAB on the fixed point of Gauss-Seidel, from two different starts.

    A small residual proves little where parts of a chain are weakly joined: any split of the
    probability between them has one. Two starts would end with different splits, so they must
    also agree.
    """
    n, kernel = len(generator), generator.kernel()

    def swept(x: Array, source: Array | None = None) -> Array:
        poll()
        result = x.copy()
        kernel.relax(result, source)
        return result

    operator = LinearOperator((n, n), lambda x: x - swept(x), dtype=float)

    def improve(x: Array) -> Array:
        change = swept(x, supply) - x
        size, goal = np.linalg.norm(change), accuracy * np.linalg.norm(x)
        if size > goal:
            with np.errstate(all="ignore"):
                step, _ = bicgstab(operator, change / size, rtol=goal / size, maxiter=n_steps)
            if np.isfinite(step).all():
                x = x + size * step
        for _ in range(3):  # Plain sweeps mend the small entries, which the 2-norm ignores.
            x = swept(x, supply)
        return settle(x)

    def norm(x: Any) -> float:
        return float(np.abs(x).sum())

    first = np.full(n, 1 / n) if supply is None else swept(np.zeros(n), supply)
    noise = np.random.default_rng(0).random(n) * np.linspace(0, 4 / n, n)
    pair, accuracy = [first, noise * norm(first)], 1e-12
    for done in range(0, max_iter, _RESTART):
        n_steps = min(_RESTART, max_iter - done)
        with threadpool_limits(1, "blas"):
            pair = thread_map(improve, pair)
        x = pair[0]
        imbalance = x @ generator + (0 if supply is None else supply)
        residual = norm(imbalance) / (norm(x * generator.outflow) + 1e-300)
        gap = norm(x - pair[1]) / (norm(x) + 1e-300)
        if residual <= _RESIDUAL and gap <= _AGREEMENT:
            return x
        accuracy = max(accuracy / 30, 1e-15)
    raise ConvergenceError(
        f"The iterative solver did not converge on {n:,} states in {max_iter:,} iterations: the "
        f"residual is {residual:.1e}, and two starts end {gap:.1e} apart. Raise max_iter, or use "
        "solver='gth' if memory allows."
    )
