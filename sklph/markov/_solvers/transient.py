"""The distribution over time and its derivatives, by the cheapest of three methods."""

import numpy as np
from scipy import sparse

from ..._kernels.chains.sparse_chain import poisson_table
from ..._typing import Array
from .._jets import Jet, Key, splits
from . import krylov
from .generator import Generator
from .ladder import Ladder

METHODS = ("auto", "uniformization", "squaring", "krylov")

# A block of uniformization: long enough that its Poisson tail is a small part of the work, short
# enough that exp(-span) does not underflow. Each time in it needs a sum of its own.
_LONGEST_SPAN, _MOST_TIMES = 500, 16


def evolve(
    generators: Jet, initial: Jet, keys: list[Key], times: Array, integrate: bool, method: str
) -> Jet:
    """For each key, a row for each time: of the distribution, or of its integral up to then."""
    distinct, places = np.unique(times, return_inverse=True)
    generator = generators[()]
    if method == "auto":
        method = _cheapest(generator, len(keys), distinct)
    if method == "squaring":
        dense = {key: each.matrix().toarray() for key, each in generators.items()}
        result = Ladder(dense, keys).evolve(initial, distinct, integrate)
    else:
        block, zeros = _block_generator(generators, keys), np.zeros(len(generator))
        start = np.concatenate([initial.get(key, zeros) for key in keys])
        if method == "krylov":
            rows = krylov.evolve(block, start, distinct, integrate, len(keys))
        else:
            rows = _uniformize(block, start, distinct, integrate, len(keys[-1]))
        result = dict(zip(keys, np.split(rows, len(keys), axis=1), strict=True))
        np.maximum(result[()], 0, out=result[()])
    in_order = np.array_equal(places, np.arange(len(times)))
    return result if in_order else {key: rows[places] for key, rows in result.items()}


def _cheapest(generator: Generator, n_keys: int, times: Array) -> str:
    """Costs are in nanoseconds, roughly."""
    n, span = len(generator), generator.outflow.max() * times[-1]
    stepping = (1.5 * span + 3 * len(times)) * (generator.incoming.nnz + 2 * n + 20) * n_keys
    squaring = (25 + 2 * np.log2(2 + span)) * (n**3 / 10 + len(times) * n**2 / 4 + 1e4) * n_keys
    if squaring < min(stepping, 3e9 if n > 1000 else np.inf):
        return "squaring"
    solving = (len(times) + 2) * n * n_keys * 1e4
    if stepping < 3e9 + solving:
        return "uniformization"
    # Sparse LU does far better than the band suggests, by how much is hard to know.
    factoring = min(generator.elimination_cost()[0], 3e9 if n * n_keys < 30_000 else np.inf)
    return "krylov" if factoring * n_keys**2 + solving < stepping else "uniformization"


def _block_generator(generators: Jet, keys: list[Key]) -> Generator:
    """The generator that moves the distribution and all its derivatives, laid end to end.

    The derivative of x' = x Q is (dx)' = dx Q + x dQ, so each block also feeds those above it.
    """
    if len(keys) == 1:
        return generators[()]
    blocks = np.full((len(keys), len(keys)), None)
    feeds = {key: each.matrix().T for key, each in generators.items() if key}
    for row, key in enumerate(keys):
        blocks[row, row] = generators[()].incoming
        for lower, rest in splits(key):
            if rest in feeds:
                earlier = blocks[row, keys.index(lower)]
                blocks[row, keys.index(lower)] = feeds[rest] + (0 if earlier is None else earlier)
    outflow = np.tile(generators[()].outflow, len(keys))
    return Generator(sparse.block_array(blocks, format="csr"), outflow)


def _uniformize(
    generator: Generator, start: Array, times: Array, integrate: bool, order: int
) -> Array:
    rate, kernel = float(generator.outflow.max()) or 1.0, generator.kernel()
    steps_at_once = 1 + 10**8 // (generator.incoming.nnz + len(generator))  # for Ctrl-C
    result, vectors = np.empty((len(times), len(start))), np.array([start, start])
    now, total, done = 0.0, 0.0, 0
    while done < len(times):
        wanted = times[done : done + _MOST_TIMES]
        end = min(now + _LONGEST_SPAN / rate, wanted[-1])
        count = np.searchsorted(wanted, end, side="right")
        weights, tails = poisson_table(rate * (np.union1d(wanted[:count], end) - now), 2 * order)
        if integrate:
            weights = np.vstack([tails / rate, weights[-1]])
        sums = np.outer(weights[:, 0], vectors[0])
        for first in range(0, weights.shape[1] - 1, steps_at_once):
            last = min(first + steps_at_once, weights.shape[1] - 1)
            kernel.add_powers(vectors, rate, weights, first, last, sums)
        if integrate:
            sums[:-1] += total
            total = sums[-2]
        result[done : done + count], vectors[0] = sums[:count], sums[-1]
        now, done = end, done + int(count)
    return result
