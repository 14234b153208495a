"""A regression's coefficients, its curves for some rows, and a check of its residuals."""

from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.observations import Observations
from .._data.wrappers import final_step, layers
from ..distributions import PhaseType
from ..estimators._predictions import centred_baseline
from ..estimators._regressor import PhaseTypeRegressor, scored_rows
from ._display import DATA_COLOUR, FIT_COLOUR, Display, as_text

_MOST_FEATURES, _MOST_CURVES = 25, 10
_GROUPS = ("predicted short", "middle", "predicted long")


class RegressionDisplay(Display):
    """Coefficients, survival curves and residuals. Create it with `from_estimator`.

    The last panel has the cumulative hazard of the Cox-Snell residuals, for three groups of rows by
    their prediction. If the model holds, each follows the diagonal, but for noise at its end.

    Parameters
    ----------
    coefficients : DataFrame
        The `summary` of a `PhaseTypeRegressor`.
    curves : DataFrame
        The survival of some rows: a column for each, by time.
    residuals : dict of Series
        For each group, the residuals' own cumulative hazard by the model's.

    Attributes
    ----------
    ax_ : ndarray of Axes
    figure_ : Figure
    """

    def __init__(
        self, coefficients: pd.DataFrame, curves: pd.DataFrame, residuals: dict[str, pd.Series]
    ) -> None:
        self.coefficients, self.curves, self.residuals = coefficients, curves, residuals

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        rows: Any = None,
        sample_weight: Any = None,
        confidence: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted `PhaseTypeRegressor`, or a Pipeline or search that ends in one.

        Parameters
        ----------
        estimator : estimator
        X, y, sample_weight
            As for its `fit`.
        rows : table like X, or list of int, default=None
            Up to ten rows whose curves to draw, or their positions in X. By default, those at 10%,
            50% and 90% of the predictions.
        confidence : float, default=0.95
        ax : three Axes, or one to divide, default=None
        """
        regressor, inner = final_step(estimator, X)
        if not isinstance(regressor, PhaseTypeRegressor):
            raise TypeError(f"Expected a PhaseTypeRegressor, not {type(regressor).__name__}.")
        shifts, seen = scored_rows(regressor, inner, y, sample_weight)
        baseline = centred_baseline(regressor)
        medians = _medians(estimator, X, rows, baseline.median() * np.exp(shifts))
        watched = np.where(seen.uppers < np.inf, seen.uppers, seen.lower).max()
        factors = medians / baseline.median()
        times = np.linspace(0, min(watched, factors.max() * baseline.isf(0.02)), 200)
        curves = baseline.sf(times[:, None] / factors.to_numpy())
        return cls(
            _named(regressor.summary(confidence), estimator),
            pd.DataFrame(curves, pd.Index(times, name="time"), medians.index),
            _residuals(baseline, shifts, seen),
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display. Of more than 25 features, it shows the most significant.

        Parameters
        ----------
        ax : three Axes, or one to divide, default=None
        """
        effects, curves, check = np.ravel(self._axes(ax, (1, 3), (12, 4)))
        self._plot_effects(effects)
        curves.plot(self.curves)
        curves.legend(curves.lines, list(map(as_text, self.curves.columns)))
        curves.set(xlabel="time", ylabel="survival", ylim=(0, 1.02))
        for label, hazards in self.residuals.items():
            check.step(hazards.index, hazards, where="post", label=label)
        check.axline((0, 0), slope=1, color=DATA_COLOUR, linestyle="--", label="if the model holds")
        check.set(xlabel="Cox-Snell residual", ylabel="their cumulative hazard")
        check.legend()
        return self

    def _plot_effects(self, ax: Any) -> None:
        table = self.coefficients
        table = table[table.p_value.rank(method="first", na_option="bottom") <= _MOST_FEATURES]
        places, is_known = -np.arange(len(table)), np.isfinite(table.std_error).to_numpy()
        ax.hlines(places[is_known], table.lower[is_known], table.upper[is_known], color=FIT_COLOUR)
        ax.plot(table.coefficient[is_known], places[is_known], "o", color=FIT_COLOUR)
        ax.axvline(0, color=DATA_COLOUR, linestyle="--")
        notes = np.where(is_known, "", " (not determined)")
        ax.set_yticks(
            places, [as_text(n) + note for n, note in zip(table.index, notes, strict=True)]
        )
        ax.set(xlabel="coefficient (log time ratio)", ylim=(0.5 - len(table), 0.5))
        if len(table) < len(self.coefficients):
            ax.set_title(f"{len(table)} of {len(self.coefficients):,} features", size=10)


def _medians(estimator: Any, X: Any, rows: Any, all_medians: Any) -> pd.Series:
    if rows is None:
        levels = pd.Series([0.1, 0.5, 0.9], ["short (10%)", "typical", "long (90%)"])
        return pd.Series(np.quantile(all_medians, levels, method="nearest"), levels.index)
    if not sparse.issparse(rows) and np.ndim(rows) < 2:
        places = np.ravel(rows)
        if places.dtype.kind not in "iu":
            raise ValueError("rows must be a table like X, or the positions of rows in X.")
        labels = X.index[places] if isinstance(X, pd.DataFrame) else places
        medians = pd.Series(all_medians[places], [f"row {label}" for label in labels])
    else:
        medians = pd.Series(
            estimator.predict(rows), rows.index if isinstance(rows, pd.DataFrame) else None
        )
        medians.index = [name if isinstance(name, str) else f"row {name}" for name in medians.index]
    if len(medians) > _MOST_CURVES:
        raise ValueError(
            f"rows has {len(medians):,} rows, but at most {_MOST_CURVES} can be drawn."
        )
    return medians


def _named(table: pd.DataFrame, estimator: Any) -> pd.DataFrame:
    """By the names that a Pipeline's earlier steps give, if the regressor got none."""
    *outer, (regressor, _) = layers(estimator)
    if outer and not hasattr(regressor, "feature_names_in_"):
        with suppress(AttributeError, TypeError, ValueError):
            return table.set_axis(outer[-1][0][:-1].get_feature_names_out())
    return table


def _residuals(baseline: PhaseType, shifts: Any, rows: Observations) -> dict[str, pd.Series]:
    cuts, result = np.quantile(shifts, [1 / 3, 2 / 3]), {}
    groups = (shifts > cuts[0]).astype(int) + ((shifts >= cuts[1]) & (shifts > cuts[0]))
    for group, label in enumerate(_GROUPS):
        own = rows.scaled(np.exp(-shifts))[groups == group]
        if own.all_weights @ (own.uppers < np.inf) > 0:
            data = own.empirical()
            left, start = data.survival > 1e-9, baseline.logsf(data.origin)
            result[label] = pd.Series(
                -np.log(data.survival[left]), start - baseline.logsf(data.ends[left])
            )
    return result
