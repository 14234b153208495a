"""Information criteria against the number of phases."""

from typing import Any, Self

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ._display import EVENT_COLOUR, Display


class CriterionDisplay(Display):
    """AIC and BIC against the number of phases. Create it with `from_estimator`.

    Attributes
    ----------
    ax_ : Axes
    figure_ : Figure
    """

    def __init__(self, results: pd.DataFrame) -> None:
        self.results = results

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot a fitted `PhaseTypeIC`, or a Pipeline that ends in one."""
        search = estimator[-1] if hasattr(estimator, "steps") else estimator
        check_is_fitted(search)
        if not hasattr(search, "results_"):
            raise TypeError(f"Expected a PhaseTypeIC, not {type(search).__name__}.")
        return cls(search.results_).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display. A ring marks each criterion's best size."""
        ax, table = self._axes(ax), self.results.set_index("n_phases")
        for name in ("aic", "bic"):
            ax.plot(table[name], ".-", label=name.upper())
            ax.plot(table[name].idxmin(), table[name].min(), "o", ms=12, mfc="none", c=EVENT_COLOUR)
        ax.set(xlabel="phases", ylabel="criterion (lower is better)")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.legend()
        return self
