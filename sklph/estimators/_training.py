"""What a fitted estimator keeps beside its public attributes. Part of the pickle format."""

from dataclasses import dataclass
from inspect import signature
from typing import Any

from .._data.grid import Tally
from .._data.layout import Layout
from .._data.summary import Summary


@dataclass(frozen=True)
class Training:
    """A tuple has an entry for each variable. Only a batch fit of rows needs all the fields."""

    zero_bounds: tuple[float, ...]  # a duration of 0 is scored as one below this
    layout: Layout | None = None
    summaries: tuple[Summary, ...] = ()
    tallies: tuple[Tally, ...] = ()  # of an automatic fit, to find the grid
    unit: str | None = None  # that the fit is in, if its data told its own
    last_search: tuple[float, float] = (0, 0)  # the total weight then, and the mean log-likelihood
    is_weighted: bool = False


def migrate(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """The state of an estimator that any release pickled, as this one keeps it."""
    parameters = signature(cls).parameters.items()
    state = {name: p.default for name, p in parameters if p.default is not p.empty} | state
    loose = {
        name: state.pop(name, None)
        for name in ("_zero_bounds", "_summarised_as", "_summaries", "_last_search")
    }
    if loose["_zero_bounds"] is not None:  # format 1 kept these as attributes of their own
        state["_training"] = Training(
            tuple(loose["_zero_bounds"]),
            loose["_summarised_as"],
            tuple(loose["_summaries"] or ()),
            last_search=loose["_last_search"] or (0, 0),
        )
    return state
