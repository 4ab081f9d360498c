"""The public functions: from labels and units to a question, and from its answer back."""
