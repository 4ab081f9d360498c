"""From the user's table to coded rows. Only this package knows labels, frames and dates."""

from .codebook import Codebook
from .reading import read_labels_and_inputs, read_more, read_query, read_training_table
from .table import Table
from .target import read_known_variance, read_target

__all__ = [
    "Codebook",
    "Table",
    "read_known_variance",
    "read_labels_and_inputs",
    "read_more",
    "read_query",
    "read_target",
    "read_training_table",
]
