"""Where a maximum-likelihood fit rests on no data, because of truncation or censoring."""

from collections.abc import Iterator

from ..distributions import PhaseType
from .summary import Summary


def extrapolations(summary: Summary, distribution: PhaseType) -> Iterator[str]:
    """A warning for each end of the time axis that decides the fit's mean without being seen."""
    entered, survived = summary.entered, summary.survived
    if entered.weights.sum() > (1 - 1e-9) * summary.total_weight:
        first = entered.times[0]
        if distribution.sf(first) < 0.01:
            yield (
                f"The fit puts over 99% of its mass before the earliest entry, {first:.6g}, where "
                "the data says nothing. Rely on what is conditional on survival, such as "
                f"distribution_.residual({first:.6g}) and the hazard, and not on its mean."
            )
    if len(survived.times):
        # An exponential fit has the mean (time watched) / events.
        watched = sum(
            part.times @ part.weights for part in (summary.exact, survived, summary.rounded)
        )
        watched += summary.intervals[:, 1] @ summary.intervals[:, 2]
        events = summary.total_weight - survived.weights.sum()
        if distribution.mean() * events > 100 * watched:
            yield (
                "The longest durations are censored, and the fit lets a share of them all but "
                f"never end. Its curves hold up to {survived.times[-1]:.6g}, but its mean, "
                f"{distribution.mean():.3g}, is not determined by the data. Use fewer phases."
            )
