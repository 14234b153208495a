"""The E-steps, their optimiser, and the evaluation of distributions."""
