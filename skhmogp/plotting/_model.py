"""Find the labels that the user chose among those of a model."""

from ..analysis.inside._labels import positions_of

__all__ = ["positions_of"]
