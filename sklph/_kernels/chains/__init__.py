"""Sweeps over large Markov chains."""
