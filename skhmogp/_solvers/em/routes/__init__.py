"""The two ways to fit the shared curves: at a low rank, and at the full rank."""
