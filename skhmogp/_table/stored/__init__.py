"""Labels and codebooks as plain data, for stored models."""
