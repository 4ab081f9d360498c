"""Changes to a fitted model that its sweeps cannot make, one in each file."""
