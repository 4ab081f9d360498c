"""The state of a fit: its inducing inputs, variances and noise."""
