"""What a release promises to keep: its signatures, and objects stored with it.

Run with a release installed, ``python released.py FOLDER VERSION`` writes that release's files.
"""

import importlib
import inspect
import json
import pickle
import sys
import warnings
from operator import itemgetter
from pathlib import Path

import numpy as np
import sympy
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import sklph
from sklph import markov
from sklph.datasets import load_lung
from sklph.model_selection import PhaseTypeIC
from sklph.preprocessing import Durations

MODULES = ["", ".datasets", ".distributions", ".estimators", ".markov", ".model_selection"]
MODULES += [".plotting", ".preprocessing"]
PLAIN = np.arange(1.0, 31)
LATE = np.column_stack([PLAIN, PLAIN % 3 > 0, PLAIN // 4])
up = itemgetter("up")


def signatures():
    """For each public function, class and member: its parameters' names, kinds and defaults."""
    found = {}
    for module in MODULES:
        for name in importlib.import_module("sklph" + module).__all__:
            thing = getattr(importlib.import_module("sklph" + module), name)
            found[f"sklph{module}.{name}"] = _parameters(thing)
            for owner in getattr(thing, "__mro__", ()):
                for member in vars(owner) if owner.__module__.startswith("sklph") else ():
                    if not member.startswith(("_", "set_")):
                        found[f"sklph{module}.{name}.{member}"] = _parameters(
                            getattr(thing, member)
                        )
    return found


def _parameters(thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def stored_objects():
    stream = np.random.default_rng(0).exponential(np.repeat([1, 6, 1], 300))
    chain, mixture = sklph.CF1([0.5, 0.5], [1, 4]), sklph.ErlangMixture([0.3, 0.7], [1, 3], [1, 2])
    late = {"censoring": "right", "truncation": "left", "resolution": 1, "random_state": 0}
    search = PhaseTypeIC(sklph.CF1PhaseType(censoring="right", random_state=0), (1, 2))
    objects = {
        "estimator late": sklph.HyperErlang(3, **late).fit(LATE),
        "estimator two columns": sklph.CF1PhaseType(2, random_state=0).fit(LATE[:, [0, 0]]),
        "estimator of a density": sklph.CF1PhaseType(2).fit_density(stats.gamma(2)),
        "estimator unfitted": sklph.GeneralPhaseType(2, structure="coxian", random_state=0),
        "estimator search": search.fit(load_lung()),
        "estimator pipeline": make_pipeline(FunctionTransformer(), sklph.CF1PhaseType(1)).fit(
            PLAIN
        ),
        "stream": sklph.OnlinePhaseType(2, warmup=50, random_state=0).fit(stream),
        "durations": Durations(cutoff="2024-01-03", time_unit="h"),
        "distribution cf1": chain,
        "distribution mixture": mixture,
        "distribution general": sklph.maximum(chain, mixture),
        "process": sklph.InhomogeneousPhaseType([chain, mixture], [5]),
    }
    for state in ("fresh", "solved"):
        a, b = sympy.symbols("a b")
        symbolic = markov.CTMC.from_transitions(
            [("up", "down", a), ("down", "up", 1 / b)], params={"a": 1, "b": 0.25}
        )
        objects |= {
            f"chain {state}": markov.CTMC([[-1, 1, 0], [2, -3, 1], [0, 4, -4]], [0.5, 0.5, 0]),
            f"chain symbolic {state}": symbolic,
            f"chain of a net {state}": _net(mixture).to_ctmc(),
            f"measure {state}": symbolic.measure(markov.Reward({"up": 1}), "cumulative", 2),
            f"net {state}": _net(stats.weibull_min(2)),
            f"net of a fit {state}": _net(objects["estimator pipeline"]),
        }
    objects["result"] = _net(chain).transient([1, 2])
    objects["result simulated"] = _net(chain).transient([1], "simulation", n_runs=200)
    objects["sampled"] = symbolic.measure().sample({"a": stats.uniform(1, 1)}, 5, 0)
    objects["propagated"] = symbolic.measure().propagate({"a": markov.from_range(0.9, 1.1)})
    for name in list(objects):
        if name.endswith("solved"):
            answers(name, objects[name])
    return objects


def _net(repair):
    net = markov.PetriNet().place("up", 2).place("failed").place("down")
    net.exponential("fail", up, inputs={"up": 1}, outputs={"failed": 1})
    net.immediate("report", inputs={"failed": 1}, outputs={"down": 1})
    return net.general("repair", repair, inputs={"down": 1}, outputs={"up": 1})


def answers(name, thing):
    """Numbers that the object gives, which use all that it has stored."""
    kind = name.split()[0]
    if kind == "estimator":
        X = {"late": LATE, "columns": LATE[:, [0, 0]], "search": load_lung()}.get(
            name.split()[-1], PLAIN
        )
        thing = thing.fit(X) if "unfitted" in name else thing
        last = thing[-1] if "pipeline" in name else getattr(thing, "best_estimator_", thing)
        values = [thing.score(X), last.bic(X), last.log_likelihood_]
        values += [] if "columns" in name else [last.summary().to_numpy()[[0, 5]]]
        values += [last.partial_fit(X[:20]).log_likelihood_]
    elif kind == "stream":
        values = [thing.score(PLAIN), thing.alarms_, thing.segments_.iloc[:, :4]]
        values += [thing.partial_fit(PLAIN / 15).n_samples_seen_]
    elif kind == "durations":
        values = [thing.transform(np.array([["2024-01-01", "NaT"]], dtype="M8[s]"))]
    elif kind == "distribution":
        values = [thing.sf([1, 2]), thing.mean(), thing.subgenerator]
    elif kind == "process":
        values = [thing.at(1).mean(), thing.at(6).mean()]
    elif kind == "chain":
        values = [thing.steady_state(), thing.transient([1]), len(thing.states)]
        values += [thing.measure().gradient] if "symbolic" in name else []
    elif kind == "measure":
        values = [thing.value, thing.gradient, thing.hessian]
    elif kind == "net":
        values = [thing.steady_state("regenerative").expect(up)]
        values += [thing.transient([1], "phase_type", n_phases=3).throughput("repair")]
    elif kind == "result":
        values = [thing.expect(up), thing.throughput("fail"), thing.to_frame()]
    else:
        values = [thing.mean, thing.variance]
    return np.concatenate([np.ravel(np.asarray(value, dtype=float)) for value in values]).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, version = Path(sys.argv[1]), sys.argv[2]
    blobs = {}
    for name, thing in stored_objects().items():
        try:
            blobs[name] = pickle.dumps(thing)
        except (AttributeError, TypeError) as error:
            print(f"This release cannot store {name!r}: {error}")
    stored = {name: (blob, answers(name, pickle.loads(blob))) for name, blob in blobs.items()}
    (folder / f"objects_v{version}.pickle").write_bytes(pickle.dumps(stored))
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items())
    (folder / f"api_v{version}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
