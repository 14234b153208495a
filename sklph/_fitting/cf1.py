"""Canonical form 1, and the Coxian form that mirrors it.

A local optimum is nearly always a few blocks of phases with equal rates, entered at the blocks'
heads. Climbing cannot move a phase from one block to another, so that is what starts and
neighbours vary.
"""

from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from .._kernels.fitting.canonical import sorted_chain
from .._kernels.fitting.chain_models import CF1Model
from .._typing import Array
from ..distributions import CF1, PhaseType
from .climber import Climber
from .family import Family, softened, some_phases
from .problem import Problem

_MOST_BLOCKS = 6  # in a start; neighbours may have more


class CF1Family(Family):
    def __init__(self, n_phases: int) -> None:
        self.n_phases = n_phases

    def model(self) -> CF1Model:
        return CF1Model(self.n_phases)

    def distribution(self, parameters: Array) -> PhaseType:
        return CF1(*sorted_chain(*np.split(parameters, 2)))

    def parameters(self, distribution: PhaseType) -> Array:
        chain = distribution.to_cf1()
        self._check_size(chain)
        padding = (self.n_phases - chain.n_phases, 0)
        return np.concatenate([np.pad(chain.alpha, padding), np.pad(chain.rates, padding, "edge")])

    def starts(self, climber: Climber, count: int, rng: np.random.Generator) -> Array:
        problem, n_ladders = climber.problem, 1 + count // 4
        means = np.vstack(
            [self._ladders(problem, n_ladders, rng), self._blocks(problem, count - n_ladders, rng)]
        )
        # From the exit backwards, enter each phase as often as the data is near its mean time.
        means.sort(axis=1)
        to_exit = np.cumsum(means, axis=1)
        cuts = problem.share_below(np.sqrt(to_exit[:, 1:] * to_exit[:, :-1]))
        return _assemble(np.diff(cuts, prepend=0, append=1), means)

    def neighbours(
        self, problem: Problem, parameters: Array, count: int, rng: np.random.Generator
    ) -> Array:
        blocks = _find_blocks(*np.split(parameters, 2))
        moves = zip(problem.random_times(count, rng), rng.random((count, 4)).tolist(), strict=True)
        return self._of_blocks([_move_phases(blocks, problem, *move) for move in moves])

    def grown(self, chain: CF1) -> Array:
        """Starts from a smaller chain: its blocks, with the spare phases given to each in turn."""
        blocks, spare = _find_blocks(chain.alpha, chain.rates), self.n_phases - chain.n_phases
        return self._of_blocks(
            [
                [replace(block, size=block.size + spare * (block is taker)) for block in blocks]
                for taker in blocks[:_MOST_BLOCKS]
            ]
        )

    def _of_blocks(self, chains: list[list["_Block"]]) -> Array:
        entries, means = np.zeros((2, len(chains), self.n_phases))
        for row, blocks in enumerate(chains):
            end = 0
            for block in blocks:
                means[row, end : end + block.size] = block.time / block.size
                end += block.size
                entries[row, end - 1] = block.entry
        return _assemble(entries, means)

    def _ladders(self, problem: Problem, count: int, rng: np.random.Generator) -> Array:
        """Phase means that fall smoothly, over any part of the data's range."""
        shortest, longest = problem.extent
        spread, bend, reach = rng.random((3, count, 1))
        spread[0], bend[0], reach[0] = 0.7, 0.5, 0.5  # a sound choice for a lone start
        steps = np.linspace(0, 1, self.n_phases) ** np.exp(2.2 * bend - 1.5)
        means = max(longest / shortest, 4) ** (-steps * spread**2)
        total = problem.mean * (longest / problem.mean) ** reach
        return means * total / means.sum(axis=1, keepdims=True)

    def _blocks(self, problem: Problem, count: int, rng: np.random.Generator) -> Array:
        """Phase means in blocks of random sizes, whose heads lie at random times."""
        n, most = self.n_phases, min(self.n_phases, _MOST_BLOCKS)
        used = np.arange(most) >= rng.integers(most, size=(count, 1))
        shares = (rng.gamma(0.7, size=used.shape) + 1e-9) * used
        sizes = used + rng.multinomial(n - used.sum(axis=1), softened(shares, 0))
        heads = np.sort(problem.random_times(used.shape, rng) * used, axis=1)
        heads[:, -1] = np.maximum(heads[:, -1], problem.mean)
        times = np.maximum(np.diff(heads, prepend=0), 0.05 * heads)
        return np.repeat((times / np.maximum(sizes, 1)).ravel(), sizes.ravel()).reshape(count, n)


class CoxianFamily(CF1Family):
    """Starts in the fastest phase and may exit from any: CF1 with time running backwards."""

    def distribution(self, parameters: Array) -> PhaseType:
        alpha, rates = np.split(parameters, 2)
        reach = np.cumsum(alpha)
        going_on = np.divide(np.append(0, reach[:-1]), reach, out=0 * reach, where=reach > 0)
        leaving = np.divide(alpha, reach, out=np.ones_like(reach), where=reach > 0)
        matrix = np.diag((going_on * rates)[:0:-1], 1) - np.diag(rates[::-1])
        return PhaseType(np.eye(1, self.n_phases)[0], matrix, (leaving * rates)[::-1])


@dataclass
class _Block:
    size: int
    time: float  # the mean time that it takes
    entry: float  # the probability of entering at its head


def _assemble(entries: Array, means: Array) -> Array:
    """Parameters from rows that run from the exit backwards."""
    return np.hstack([softened(entries)[:, ::-1], 1 / means[:, ::-1]])


def _find_blocks(alpha: Array, rates: Array) -> list[_Block]:
    """The blocks from the exit backwards. One ends where the chain is entered, or slows down."""
    is_head = alpha > 1e-4 * np.cumsum(alpha)
    is_head[1:] |= rates[1:] > 1.5 * rates[:-1]
    is_head[0] = True
    labels = np.cumsum(is_head) - 1
    columns = (np.bincount(labels, weights)[::-1].tolist() for weights in (None, 1 / rates, alpha))
    return list(map(_Block, *columns))


def _move_phases(
    original: list[_Block], problem: Problem, target: float, draws: list[float]
) -> list[_Block]:
    """Take phases from one block. Give them to another, to a new tail, or to a new block whose
    head lies at `target`.
    """
    blocks = [_Block(block.size, block.time, block.entry) for block in original]
    whence, how_many, whither, reach = draws
    index = int(whence * len(blocks))
    source = blocks[index]
    moved = min(some_phases(sum(block.size for block in blocks), how_many), source.size)
    source.size -= moved
    if source.size == 0:
        del blocks[index]
        if not blocks:
            return [_Block(moved, source.time, 1)]
        blocks[min(index, len(blocks) - 1)].entry += source.entry
        if index < len(blocks):
            blocks[index].time += source.time

    heads = list(accumulate(block.time for block in blocks))
    index = int(whither * (len(blocks) + 3))
    if index < len(blocks) and blocks[index] is not source:
        blocks[index].size += moved
    elif index == len(blocks):
        head = heads[-1] * max((problem.extent[1] / heads[-1]) ** reach, 1.5)
        blocks.append(_Block(moved, head - heads[-1], 0.01))
    else:
        target = min(target, 0.9 * heads[-1])
        index = next(i for i, head in enumerate(heads) if head > target)
        split = blocks[index]
        share = min(max(1 - (heads[index] - target) / split.time, 0.001), 0.95)
        taken = int(split.size * share)
        entry = 0.2 * float(problem.share_below(target))
        blocks.insert(index, _Block(moved + taken, share * split.time, entry))
        split.size, split.time = split.size - taken, (1 - share) * split.time
    return blocks
