"""Chains that several tests use."""

import numpy as np
import sympy
from scipy import sparse

from sklph.markov import CTMC


def random_generator(rng, n, density=0.5):
    rates = rng.exponential(size=(n, n)) * (rng.random((n, n)) < density)
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=1))


def birth_death(n, up, down):
    rates = sparse.diags_array(
        [np.full(n - 1, up, float), np.full(n - 1, down, float)], offsets=[1, -1]
    )
    return sparse.csr_array(rates - sparse.diags_array(rates.sum(axis=1)))


def side_by_side(generators):
    """Independent chains as one. Its distribution is the Kronecker product of theirs."""
    total = generators[0]
    for generator in generators[1:]:
        total = sparse.kronsum(generator, total, format="csr")
    return total


def mm1k(arrival_rate, capacity=20):
    a, s = sympy.symbols("a s")
    arcs = [(k, k + 1, 1 / a) for k in range(capacity)]
    arcs += [(k + 1, k, 1 / s) for k in range(capacity)]
    return CTMC.from_transitions(arcs, initial=0, params={"a": 1 / arrival_rate, "s": 1})
