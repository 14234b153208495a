"""Programs written for a release keep working, and what it stored still opens."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from released import answers, signatures

SAVED = Path(__file__).parent / "saved"
OBJECTS = pickle.loads((SAVED / "objects_v1.pickle").read_bytes())

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # scikit-learn's, of its version


def test_released_signatures_still_take_what_they_took():
    current = signatures()
    for name, released in json.loads((SAVED / "api_v1.json").read_text()).items():
        assert name in current
        positional = [p for p in released if "POSITIONAL" in p[1]]
        assert current[name][: len(positional)] == positional, name
        assert all(p in current[name] for p in released), name
        added = [p for p in current[name] if p not in released]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


@pytest.mark.parametrize("name", OBJECTS)
def test_stored_objects_give_their_releases_answers(name):
    blob, expected = OBJECTS[name]
    assert_allclose(answers(name, pickle.loads(blob)), expected, rtol=1e-5, atol=1e-12)
    stored_again = pickle.dumps(pickle.loads(blob))
    assert_allclose(answers(name, pickle.loads(stored_again)), expected, rtol=1e-5, atol=1e-12)


def test_stored_estimators_of_every_class_resume():
    # Each was fitted to the numbers from 1 to 30.
    for model in pickle.loads((SAVED / "estimators_v1.pickle").read_bytes()):
        assert model.distribution_.mean() == pytest.approx(15.5, rel=0.1)
        assert np.isfinite(model.score([3, 40]))
        assert type(model)(**model.get_params()).get_params() == model.get_params()
        model.partial_fit(np.tile(np.arange(11, 41), 30))
        assert model.distribution_.mean() == pytest.approx(25.2, rel=0.1)
