"""Accelerated failure time regression: duration = exp(x @ coefficients) * baseline."""
