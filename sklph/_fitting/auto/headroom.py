"""Whether the limit on phases holds an automatic fit back."""

import numpy as np

from ...distributions import ErlangMixture
from ..smoothing import Prior
from . import mixtures
from .arena import Arena
from .candidates import Candidate, Judge, try_mixtures

_LEAST_GAIN, _LEAST_GAIN_A_ROW = 4, 0.03  # in log-likelihood, to be worth a warning
_LEAST_ROOM = 200


def is_held_back(
    tried: list[Candidate], prior: Prior, arena: Arena, rng: np.random.Generator
) -> bool:
    """Whether a named law, or a mixture with several times the phases, is clearly better."""
    data, best = prior.data, max(candidate.merit for candidate in tried)
    clearly = best + max(_LEAST_GAIN, _LEAST_GAIN_A_ROW * data.count)
    if any(law.is_sharpest or data.count * law.value - 2 > clearly for law in prior.laws):
        return True
    if max(candidate.distribution.n_phases for candidate in tried) < 0.9 * arena.max_phases:
        return False

    room = max(4 * arena.max_phases, _LEAST_ROOM)
    roomy, judge = Arena(arena.problem, room), Judge(data, room)
    ranked = (c.distribution for c in sorted(tried, key=lambda candidate: -candidate.merit))
    leader = next(d for d in ranked if isinstance(d, ErlangMixture))
    gammas = mixtures.refit_mixture(roomy, leader, mixtures.PHASE_COST)
    if judge(mixtures.with_whole_shapes(roomy, gammas)).merit > clearly:
        return True
    # With few phases, the number of branches was held back too.
    return room == _LEAST_ROOM and any(
        candidate.merit > clearly for candidate in try_mixtures(roomy, judge, rng, gammas)
    )
