"""Simulated tables of durations, laid out as X."""

import numpy as np


def censored(law, size, seed):
    """Duration and event, with censoring uniform up to the 95% quantile."""
    rng = np.random.default_rng(seed)
    t, limit = law.rvs(size=size, random_state=rng), rng.uniform(0, law.ppf(0.95), size)
    return np.column_stack([np.minimum(t, limit), t <= limit])


def entering_late(law, size, seed):
    """Duration, event and entry. Rows that end before their entry are never seen."""
    rng = np.random.default_rng(seed)
    t, entry = law.rvs(size=4 * size, random_state=rng), rng.uniform(0, law.median(), 4 * size)
    t, entry = t[t > entry][:size], entry[t > entry][:size]
    limit = entry + rng.uniform(0, law.ppf(0.99), size)
    return np.column_stack([np.minimum(t, limit), t <= limit, entry])


def inspected(law, size, seed):
    """Lower and upper, from three visits at random times."""
    rng = np.random.default_rng(seed)
    visits = np.cumsum(rng.uniform(0.15, 0.75, (size, 3)) * law.mean(), axis=1)
    visits = np.column_stack([np.zeros(size), visits, np.full(size, np.inf)])
    after = (visits < law.rvs(size=size, random_state=rng)[:, None]).sum(axis=1)
    return np.take_along_axis(visits, after[:, None] + [-1, 0], axis=1)
