"""From X to a distribution: observations, their summary, the families, and the search."""
