import math

import numpy as np
import pytest
from scipy import integrate, stats

from sklph import CF1, CF1PhaseType, GeneralPhaseType, HyperErlang, HyperExponential


def fitted(density, n_phases=6):
    return CF1PhaseType(n_phases, n_init=6, random_state=0).fit_density(density)


@pytest.mark.parametrize(
    "density",
    [
        stats.uniform(0.5, 1),
        stats.weibull_min(0.5),
        stats.lognorm(1),
        stats.beta(2, 0.7),
        stats.triang(0.3),
    ],
)
def test_the_divergence_matches_quadpack(density):
    model = fitted(density)

    def integrand(level):
        t = density.ppf(level)
        return density.logpdf(t) - model.distribution_.logpdf(t)

    expected = integrate.quad(integrand, 1e-12, 1 - 1e-10, limit=200, epsabs=1e-7)[0]
    assert model.kl_divergence_ == pytest.approx(expected, abs=1e-6)
    assert model.distribution_.mean() == pytest.approx(density.mean(), rel=1e-4)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e12])
def test_functions_at_any_scale_agree_with_the_frozen_distribution(scale):
    expected = fitted(stats.uniform(0.5, 1)).kl_divergence_
    for density in (
        stats.uniform(0.5 * scale, scale),
        stats.uniform(0.5 * scale, scale).pdf,
        lambda t: 1 / scale if 0.5 * scale < t < 1.5 * scale else 0,
    ):
        assert fitted(density).kl_divergence_ == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("model", "density"),
    [
        (CF1PhaseType(3), stats.gamma(3)),
        (CF1PhaseType(3), lambda t: t * t * math.exp(-t) / 2),
        (HyperErlang(4), stats.gamma(4, scale=9)),
        (HyperExponential(2), lambda t: 0.5 * np.exp(-t) + 5 * np.exp(-10 * t)),
        (GeneralPhaseType(2), CF1([0.7, 0.3], [1, 5])),
    ],
)
def test_a_member_of_the_family_is_recovered(model, density):
    assert model.set_params(random_state=0).fit_density(density).kl_divergence_ < 1e-8


def test_a_row_of_the_papers_table():
    # WEI1 with 50 phases: mapfit 1.0.0 reaches a divergence of 6.43e-5.
    model = CF1PhaseType(50, random_state=0).fit_density(stats.weibull_min(3.5028393))
    d = model.distribution_ / model.distribution_.mean()
    assert model.kl_divergence_ < 6.43e-5
    assert (d.var(), d.moment(3)) == pytest.approx((0.1, 1.3008), abs=1e-4)


@pytest.mark.parametrize(
    ("density", "error", "message"),
    [
        (stats.norm(1), ValueError, "mass 0.159 below zero"),
        (stats.norm(1).pdf, ValueError, "integrate to 1 .* 0.841"),
        (lambda t: 2 * np.exp(-t), ValueError, "integrate to 1 .* gives 2"),
        (lambda t: 0 * t, ValueError, "integrate to 1 .* gives 0"),
        (np.sin, ValueError, "negative"),
        (stats.pareto(0.8), ValueError, "no finite mean"),
        (stats.halfcauchy(), ValueError, "no finite mean"),
        (stats.gamma(-1), ValueError, "parameters"),
        (stats.poisson(3), TypeError, "continuous"),
        ([1, 2], TypeError, "list"),
    ],
)
def test_bad_densities(density, error, message):
    with pytest.raises(error, match=message):
        fitted(density)
