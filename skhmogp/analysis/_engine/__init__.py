"""Fit the rows once, and give any weights on the fit an estimate and an error."""
