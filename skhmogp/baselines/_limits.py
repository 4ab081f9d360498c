"""Refuse a fit that would not end, or not fit in memory, before it starts."""

from __future__ import annotations

from .._numerics.resources import require_memory

# One inverse of a matrix of 5,000 rows. That takes seconds, and a fit takes dozens of steps.
MAX_OPERATIONS = 5000.0**3


class TooLargeError(ValueError):
    """The data are too large for this model to fit in reasonable time."""


def require_size(operations: float, elements: float, job: str, remedy: str) -> None:
    """`operations` are those of one step, and `elements` the numbers it holds at its peak."""
    if operations > MAX_OPERATIONS:
        raise TooLargeError(
            f"{job} needs about {operations:.1e} operations for each step of the optimiser, "
            f"and the limit is {MAX_OPERATIONS:.2e}. {remedy}"
        )
    require_memory(8.0 * elements, job, remedy)
