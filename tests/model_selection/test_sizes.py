import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklph import CF1PhaseType, GeneralPhaseType, HyperErlang, HyperExponential
from sklph.datasets import load_coal, load_danish, load_faithful, load_lung
from sklph.model_selection import InSampleSplit, PhaseTypeIC, aic_scorer, bic_scorer

erlang_3 = np.random.default_rng(0).gamma(3, size=3000)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_bic_finds_three_phases(n_jobs):
    search = GridSearchCV(
        CF1PhaseType(random_state=0),
        {"n_phases": range(1, 7)},
        scoring=bic_scorer,
        cv=InSampleSplit(),
        n_jobs=n_jobs,
    ).fit(erlang_3)
    assert search.best_params_ == {"n_phases": 3}
    assert search.best_score_ == pytest.approx(-search.best_estimator_.bic(erlang_3))


@pytest.mark.filterwarnings("error")
def test_weights_reach_the_scorer():
    weights = np.arange(3000) % 4
    search = GridSearchCV(CF1PhaseType(), {"n_phases": [1]}, scoring=bic_scorer, cv=InSampleSplit())
    search.fit(erlang_3, sample_weight=weights)
    assert search.best_score_ == pytest.approx(
        -search.best_estimator_.bic(erlang_3.repeat(weights))
    )


def test_held_out_scores_use_the_censored_likelihood():
    X, expected = load_lung(), []
    for train, test in KFold(3).split(X):
        rate = X.event[train].sum() / X.duration[train].sum()
        expected.append(np.mean(X.event[test] * np.log(rate) - rate * X.duration[test]))
    assert_allclose(cross_val_score(CF1PhaseType(1, censoring="right"), X, cv=3), expected, 1e-6)


def test_scorers_see_through_pipelines():
    inner = PhaseTypeIC(CF1PhaseType(random_state=0), [2, 3])
    pipeline = make_pipeline(FunctionTransformer(np.sqrt), "passthrough", inner).fit(erlang_3)
    assert aic_scorer(pipeline, erlang_3) == -inner.best_estimator_.aic(np.sqrt(erlang_3))


@pytest.mark.parametrize("family", [CF1PhaseType, HyperErlang, HyperExponential, GeneralPhaseType])
def test_the_likelihood_never_falls_even_with_a_poor_search(family):
    X = load_danish()
    search = PhaseTypeIC(family(n_init=2, random_state=0), [6, 1, 2, 3, 4], "aic").fit(X)
    results = search.results_
    assert [d.n_phases for d in results.distribution] == [1, 2, 3, 4, 6]
    assert (np.diff(results.log_likelihood) > -1e-8).all()
    assert search.best_estimator_.aic(X) == pytest.approx(results.aic.min())


@pytest.mark.parametrize(
    ("search", "message"),
    [
        (PhaseTypeIC(CF1PhaseType(), 5), "must list sizes"),
        (PhaseTypeIC(CF1PhaseType(), criterion="BIC"), "criterion"),
        (PhaseTypeIC(HyperErlang(shapes=[1, 2]), [3, 10]), "fix its size"),
    ],
)
def test_bad_searches(search, message):
    with pytest.raises(ValueError, match=message):
        search.fit(erlang_3)


def test_the_data_sets_are_whole():
    loaders = (load_faithful, load_coal, load_danish, load_lung)
    assert [load().shape for load in loaders] == [(272, 1), (190, 1), (2167, 1), (228, 2)]
    assert load_lung().event.sum() == 165


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("scoring", [bic_scorer, {"aic": aic_scorer, "bic": bic_scorer}])
def test_scorers_get_the_weights_however_they_are_asked(routing, scoring):
    values, counts = np.unique(
        np.random.default_rng(0).gamma(8, size=3000).round(), return_counts=True
    )
    with config_context(enable_metadata_routing=routing):
        model = CF1PhaseType(random_state=0)
        model = model.set_fit_request(sample_weight=True) if routing else model
        refit = "bic" if isinstance(scoring, dict) else True
        search = GridSearchCV(
            model, {"n_phases": [2, 8]}, scoring=scoring, refit=refit, cv=InSampleSplit()
        )
        search.fit(values, sample_weight=counts)
    assert search.best_params_ == {"n_phases": 8}
    assert search.best_score_ == pytest.approx(-search.best_estimator_.bic(values.repeat(counts)))


def test_weights_that_sum_to_one_keep_the_penalty():
    shares = np.full(3000, 1 / 3000)
    with pytest.warns(UserWarning, match="cannot be counts"):
        search = PhaseTypeIC(CF1PhaseType(random_state=0), range(1, 6)).fit(erlang_3, None, shares)
    best = search.best_estimator_
    assert search.best_n_phases_ == 3
    assert search.results_.bic.min() == pytest.approx(best.bic(erlang_3))
    with pytest.warns(UserWarning, match="cannot be counts"):
        assert best.aic(erlang_3, shares) == pytest.approx(best.aic(erlang_3))


@pytest.mark.filterwarnings("error")
def test_only_the_chosen_size_may_warn_of_its_mean():
    search = PhaseTypeIC(CF1PhaseType(censoring="right", random_state=0), (2, 6, 10))
    assert search.fit(load_lung()).best_n_phases_ == 2


def test_a_criterion_without_the_weights_of_its_fit_warns():
    weights = {"sample_weight": np.arange(len(erlang_3)) % 5}
    with pytest.warns(UserWarning, match="enable_metadata_routing"):
        cross_val_score(
            CF1PhaseType(1), erlang_3, scoring=bic_scorer, cv=InSampleSplit(), params=weights
        )
