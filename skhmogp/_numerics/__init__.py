"""Algebra, autodiff, indexing and memory. Nothing here knows tables or models."""
