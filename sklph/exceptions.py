"""Warnings that can be filtered by their class."""

__all__ = ["PhaseLimitWarning", "UndeterminedMeanWarning"]


class UndeterminedMeanWarning(UserWarning):
    """Censoring or truncation hides so much that the fitted mean is not the data's doing."""


class PhaseLimitWarning(UserWarning):
    """More phases than were allowed would fit the data clearly better."""
