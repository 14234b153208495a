"""Slow, plain computations that share no code with sklph, and random cases to try them on."""

import mpmath as mp
import numpy as np
from hypothesis import strategies as st
from scipy import linalg

from sklph import CF1, ErlangMixture, PhaseType

seeds = st.integers(0, 2**31)


def expm(matrix):
    """SciPy's shortcut for triangular matrices loses digits when two rates nearly coincide."""
    return linalg.expm(linalg.block_diag(matrix, [[0, 1], [1, 0]]))[:-2, :-2]


def random_distribution(kind, rng, n=None, decades=1.0):
    n = n or int(rng.integers(1, 7))
    alpha, rates = rng.dirichlet(np.ones(n)), 10 ** rng.uniform(0, decades, n)
    if kind == "cf1":
        return CF1(alpha, np.sort(rates))
    if kind == "erlang":
        return ErlangMixture(alpha, rng.integers(1, 4, n), rates)
    jumps = rng.random((n, n + 1)) * (rng.random((n, n + 1)) < 0.7) + 0.1 * np.eye(1, n + 1, n)
    np.fill_diagonal(jumps, 0)
    jumps = np.triu(jumps) if kind == "acyclic" else jumps
    jumps *= (rates / jumps.sum(axis=1))[:, None]
    order = rng.permutation(n)
    return PhaseType(alpha, (jumps[:, :n] - np.diag(rates))[np.ix_(order, order)])


def dense_sf(d, t):
    return 0.0 if np.isinf(t) else d.alpha @ expm(d.subgenerator * t).sum(axis=1)


def dense_pdf(d, t):
    return d.alpha @ expm(d.subgenerator * t) @ d.exit_rates


def dense_log_likelihoods(d, lower, upper, entry):
    return np.log(
        [
            (dense_pdf(d, a) if a == b else dense_sf(d, a) - dense_sf(d, b)) / dense_sf(d, e)
            for a, b, e in zip(lower, upper, entry, strict=True)
        ]
    )


def precise_logs(d, t, digits=120):
    """log pdf, log cdf and log sf, from mpmath's matrix exponential."""
    with mp.workdps(digits):
        matrix, exits = mp.matrix(d.subgenerator.tolist()), mp.matrix(d.exit_rates.tolist())
        for i in range(d.n_phases):  # make the rows sum exactly
            matrix[i, i] -= mp.fsum(matrix[i, :]) + exits[i]
        alpha = mp.matrix([d.alpha.tolist()])
        row = alpha / mp.fsum(alpha) * mp.expm(matrix * mp.mpf(t))
        sf = mp.fsum(row)
        return float(mp.log((row * exits)[0])), float(mp.log1p(-sf)), float(mp.log(sf))


def van_loan(d, exact, tails, intervals):
    """The log-likelihood, and the expected starts, jumps, exits and times in the phases."""
    n, T, alpha, xi = d.n_phases, d.subgenerator, d.alpha, d.exit_rates
    inverse = np.linalg.inv(-T)

    def at(t):
        block = expm(np.block([[T, np.outer(xi, alpha)], [np.zeros((n, n)), T]]) * t)
        return block[:n, :n], block[:n, n:]

    def density(t):
        E, H = at(t)
        return np.concatenate([[alpha @ E @ xi], E @ xi, alpha @ E, H.T.ravel()])

    def tail(t):  # the integral of `density` from t to inf
        E, H = at(t)
        H = inverse @ (H + np.outer(xi, alpha) @ inverse @ E)
        return np.concatenate([[alpha @ E.sum(1)], E.sum(1), alpha @ E @ inverse, H.T.ravel()])

    terms = [(w, density(t)) for t, w in zip(*exact, strict=True)]
    terms += [(w, tail(t)) for t, w in zip(*tails, strict=True)]
    terms += [(w, tail(a) - tail(b)) for a, b, w in zip(*intervals, strict=True)]
    total = sum(w * term / term[0] for w, term in terms)
    H = total[1 + 2 * n :].reshape(n, n)
    value = sum(w * np.log(term[0]) for w, term in terms)
    jumps = np.maximum(T, 0) * H
    return value, alpha * total[1 : n + 1], jumps, xi * total[n + 1 : 2 * n + 1], H.diagonal()
