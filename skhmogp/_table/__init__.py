"""From the user's table to coded rows. Only this package knows labels, frames and dates."""

from .checks.copies import without_copies
from .checks.wild import warn_of_wild_values
from .codebook import Codebook
from .reading.tables import read_labels_and_inputs, read_more, read_query, read_training_table
from .reading.target import read_known_variance, read_target
from .table import Table

__all__ = [
    "Codebook",
    "Table",
    "read_known_variance",
    "read_labels_and_inputs",
    "read_more",
    "read_query",
    "read_target",
    "read_training_table",
    "warn_of_wild_values",
    "without_copies",
]
