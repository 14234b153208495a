"""Finds the estimator inside Pipelines and searches."""

from collections.abc import Iterator
from copy import copy
from typing import Any

from sklearn.pipeline import Pipeline


def layers(estimator: Any, X: Any = None) -> Iterator[tuple[Any, Any]]:
    """A fitted estimator and each one nested in it, with X as that one would get it."""
    yield estimator, X
    if isinstance(estimator, Pipeline):
        for _, step in estimator.steps[:-1]:
            X = X if X is None or step in (None, "passthrough") else step.transform(X)
        yield from layers(estimator.steps[-1][1], X)
    elif hasattr(estimator, "best_estimator_"):
        yield from layers(estimator.best_estimator_, X)


def final_step(estimator: Any, X: Any = None) -> tuple[Any, Any]:
    """The innermost of `layers`."""
    *_, last = layers(estimator, X)
    return last


def with_final_step(estimator: Any, step: Any) -> Any:
    """The same fitted Pipelines around another innermost estimator, and without any search."""
    if isinstance(estimator, Pipeline):
        twin, (name, last) = copy(estimator), estimator.steps[-1]
        twin.steps = [*estimator.steps[:-1], (name, with_final_step(last, step))]
        return twin
    if hasattr(estimator, "best_estimator_"):
        return with_final_step(estimator.best_estimator_, step)
    return step
