"""What the user asked the model to be, apart from how it is to be computed."""

from __future__ import annotations

from dataclasses import dataclass

from .kernels.inputs import Kernel


@dataclass(frozen=True)
class Specification:
    """See `HMOGPLVRegressor`.

    Attributes
    ----------
    centre_error : float
        The standard error of a typical output's estimated centre, in its scale.
    is_learned : bool
        Whether parameters move from their starting values.
    periods : tuple
        For each input, its period in the units of `Rows.x`, or None. Empty means none at all.
    rhythm : float
        A period of the only input that was found and not given, or zero.
    """

    kernel: str | Kernel = "matern32"
    replica_kernel: str | Kernel = "matern32"
    output_effects: bool = True
    sample_effects: bool = False
    drift: bool = False
    warp: bool = False
    centre_error: float = 0.0
    is_learned: bool = True
    periods: tuple[float | None, ...] = ()
    rhythm: float = 0.0
