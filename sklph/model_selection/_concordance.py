"""Harrell's concordance index, for any censoring and truncation."""

from typing import Any

import numpy as np

from .._data.observations import Observations
from .._data.wrappers import final_step
from .._kernels.regression.pairs import count_pairs
from .._typing import Array
from ..estimators._regressor import PhaseTypeRegressor, scored_rows
from ._scorers import taking_weights


@taking_weights
def concordance_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """Harrell's C, for ``scoring=``: how often the row predicted to be shorter ended first.

    It counts the pairs in which one row is known to have ended while the other was being watched.
    Equal predictions count half, so 0.5 is chance and 1 is a perfect order.

    Parameters
    ----------
    estimator : fitted PhaseTypeRegressor, or a Pipeline or search that ends in one
    X, y, sample_weight
        As for its `fit`. With metadata routing, the weights are requested.
    """
    regressor, X = final_step(estimator, X)
    if not isinstance(regressor, PhaseTypeRegressor):
        raise TypeError(f"Expected a PhaseTypeRegressor, not {type(regressor).__name__}.")
    return concordance(*scored_rows(regressor, X, y, sample_weight, is_widened=False))


def concordance(predictions: Array, rows: Observations) -> float:
    """Goes from late to early. A row is in the count from its lower end, and out from its entry."""
    distinct, ranks = np.unique(predictions, return_inverse=True)
    weights, none = rows.all_weights, np.zeros(len(rows))
    # At one time, the rows that outlast it come in, then those that end there ask, and only then
    # do those come in that end exactly there.
    times = np.concatenate([rows.lower, rows.entries, rows.uppers])
    turns = np.concatenate([2 * (rows.lower == rows.uppers), none, none + 1])
    is_late = (rows.entries > 0) & (rows.entries < rows.uppers)
    added = np.concatenate([weights * (is_late | (rows.entries == 0)), -weights * is_late, none])
    asking = np.concatenate([none, none, weights * (rows.uppers < np.inf)])
    order = np.lexsort((turns, -times))
    wrong, tied, right = count_pairs(
        np.tile(ranks, 3)[order], added[order], asking[order], len(distinct)
    )
    if not wrong + tied + right > 1e-9 * weights.max() ** 2:
        raise ValueError("No two rows can be compared: none ended while another was being watched.")
    return float((right + tied / 2) / (wrong + tied + right))
