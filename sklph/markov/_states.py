"""State labels, and vectors that users give by label."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ._counts import plain, wrapped
from ._parametric import Parametric


def as_index(labels: Iterable[Any]) -> pd.Index:
    """Tuples of one length become a MultiIndex, so that results can be grouped by their parts."""
    if not isinstance(labels, pd.Index):
        labels = list(labels)
        lengths = {len(label) if isinstance(label, tuple) else 0 for label in labels}
        labels = pd.Index(labels, tupleize_cols=len(lengths) == 1 and 0 not in lengths)
    index: pd.Index = labels
    if index.has_duplicates:
        raise ValueError(f"The state {index[index.duplicated()][0]!r} is listed twice.")
    return index


def locate(states: pd.Index, labels: Iterable[Any], name: str) -> Array:
    """The positions of the labels. `name` says where they came from."""
    numbers = {state: i for i, state in enumerate(states)}
    try:
        return np.array([numbers[label] for label in labels], dtype=np.intp)
    except KeyError as error:
        raise ValueError(
            f"{name} names the unknown state {error.args[0]!r}. The states begin with "
            f"{states[:5].tolist()}."
        ) from None


def is_state(states: pd.Index, value: Any) -> bool:
    return isinstance(value, Hashable) and value in set(states)


def labelled(states: pd.Index) -> Iterator[Any]:
    """The labels. Where their parts have names, as places do, those work as indices too."""
    if not isinstance(states, pd.MultiIndex) or None in states.names:
        return iter(states)
    positions = {name: i for i, name in enumerate(states.names)}

    class State(tuple[Any, ...]):
        def __getitem__(self, key: Any) -> Any:
            if isinstance(key, str):
                return wrapped(super().__getitem__(positions[key]))
            return super().__getitem__(key)

    return map(State, states)


def state_vector(states: pd.Index, values: Any, name: str) -> Parametric:
    """From a function of the state, a mapping or Series by state, or a sequence in their order."""
    if isinstance(values, Mapping | pd.Series):
        labels, numbers = zip(*values.items(), strict=True) if len(values) else ((), ())
        places = np.zeros(len(states), dtype=int)
        places[locate(states, labels, name)] = np.arange(1, len(labels) + 1)
        return Parametric.of([0, *numbers], name).take(places)
    if callable(values):
        return Parametric.of([plain(values(state)) for state in labelled(states)], name)
    if np.ndim(values) == 0 or np.size(values) != len(states):
        raise ValueError(
            f"{name} needs one value for each of the {len(states):,} states, or a dictionary by "
            f"state; got {np.size(values)}."
        )
    return Parametric.of(np.array(values).ravel(), name)
