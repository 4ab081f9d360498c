"""From the user's table to coded rows. Only this package knows labels, frames and dates."""

from .codebook import Codebook
from .reading import Table, read_labels_and_inputs, read_more, read_query, read_training_table
from .target import read_target

__all__ = [
    "Codebook",
    "Table",
    "read_labels_and_inputs",
    "read_more",
    "read_query",
    "read_target",
    "read_training_table",
]
