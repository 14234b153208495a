"""From a summary to a distribution: the families, the search and the optimiser."""
