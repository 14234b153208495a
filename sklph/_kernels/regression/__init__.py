"""Loops over the rows of a regression."""
