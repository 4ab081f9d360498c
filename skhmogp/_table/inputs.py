"""Standardise an input column, and go back."""

from __future__ import annotations

import datetime as dt
import math
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np

from .._numerics.sorting import stable_order
from .._numerics.types import Array
from .cells import NANOSECONDS_PER_SECOND
from .numeric import Numbers

_SECONDS_PER_DAY = 86_400.0
# Rounding to this step wipes out the last digits, which are all that a change of units alters.
_STEP = 2.0**-32
# Far beyond the reach of any kernel, and still finite when squared.
_FARTHEST = 1e100
# A spread that changes by this factor is in another unit, and the old step would not suit it.
_OTHER_UNIT = 500.0


@dataclass(frozen=True)
class InputCoding:
    """x = (value - origin - origin_fine - shift) / scale, in seconds for dates and durations.

    The origin is one of the training values, so that subtracting it from its neighbours is exact.
    `zone` names the time zone of dates. With `wall_clock`, x follows that zone's clocks, and so
    skips or repeats an hour where they change.
    """

    name: str
    kind: str
    zoned: bool
    origin: float
    origin_fine: float
    shift: float
    scale: float
    zone: str = ""
    wall_clock: bool = False

    @classmethod
    def fit(cls, name: str, numbers: Numbers) -> InputCoding:
        # Sorted, so that the sums below don't depend on the order of the rows.
        if numbers.fine.any():
            ordered = numbers.take(stable_order([numbers.coarse, numbers.fine]))
        else:
            ordered = replace(numbers, coarse=np.sort(numbers.coarse))
        middle = (len(ordered.coarse) - 1) // 2
        origin, origin_fine = float(ordered.coarse[middle]) + 0.0, float(ordered.fine[middle])
        power = math.frexp(max(np.abs(ordered.coarse).max(), np.abs(ordered.fine).max()))[1]
        offsets = _offsets(ordered, origin, origin_fine, power)
        shift = math.ldexp(float(offsets.mean()), power)
        scale = math.ldexp(float(offsets.std()), power) or _user_unit(numbers.kind)
        return cls(
            name, numbers.kind, numbers.zoned, origin, origin_fine, shift, scale, numbers.zone
        )

    @property
    def user_centre(self) -> float:
        return (self.origin + (self.origin_fine + self.shift)) / _user_unit(self.kind)

    @property
    def user_scale(self) -> float:
        return self.scale / _user_unit(self.kind)

    def encode(self, numbers: Numbers) -> Array:
        if self.wall_clock:
            numbers = replace(numbers, coarse=numbers.coarse + self._clock_change(numbers.coarse))
        mantissa, power = math.frexp(self.scale)
        with np.errstate(over="ignore"):
            offsets = _offsets(numbers, self.origin, self.origin_fine, power)
            x = (offsets - math.ldexp(self.shift, -power)) / mantissa
        return np.rint(np.clip(x, -_FARTHEST, _FARTHEST) / _STEP) * _STEP + 0.0

    def decode(self, x: Array) -> Array:
        """Values in the user's units. Dates come back in UTC."""
        offsets = x * self.scale + self.shift
        if self.kind == "number":
            return self.origin + (self.origin_fine + offsets)
        # Drop the digits that encoding rounded, so that midnight comes back as midnight.
        digits = min(9, -math.ceil(math.log10(2 * self.scale * _STEP)))
        whole = np.floor(offsets)
        fraction = np.round(offsets - whole + self.origin_fine, max(digits, 0))
        seconds = (self.origin + whole).astype(np.int64)
        if self.wall_clock:
            seconds -= self._clock_change(seconds - self._clock_change(seconds))
        fits_nanoseconds = np.all(np.abs(seconds) < 2**63 // NANOSECONDS_PER_SECOND - 2)
        unit, ticks = ("ns", NANOSECONDS_PER_SECOND) if fits_nanoseconds else ("us", 10**6)
        counts = seconds * ticks + np.rint(fraction * ticks).astype(np.int64)
        return counts.astype(f"{'M' if self.kind == 'date' else 'm'}8[{unit}]")

    def show(self, x: float) -> str:
        """A standardised value in the user's units, without the digits that encoding rounded."""
        (value,) = self.decode(np.array([x]))
        if self.kind == "date":
            return str(np.datetime_as_string(value, unit="auto"))
        if self.kind == "duration":
            return f"{value / np.timedelta64(1, 'D'):.6g} days"
        return f"{round(float(value), -math.ceil(math.log10(20 * self.scale * _STEP))) + 0.0:.10g}"

    def _clock_change(self, seconds: Array) -> Array:
        """The seconds by which the zone's clocks have been put forward since the origin."""
        distinct, place = np.unique(np.append(seconds, self.origin), return_inverse=True)
        zone, second = ZoneInfo(self.zone), dt.timedelta(seconds=1)
        local = (dt.datetime.fromtimestamp(each, zone) for each in distinct.tolist())
        offsets = np.array([(time.utcoffset() or 0 * second) // second for time in local])[place]
        return (offsets[:-1] - offsets[-1]).reshape(seconds.shape)


def reuse_if_alike(
    earlier: tuple[InputCoding, ...], fresh: tuple[InputCoding, ...], columns: list[Numbers]
) -> tuple[InputCoding, ...]:
    """The earlier codings if they suit these columns, and otherwise the fresh ones."""
    if [(old.name, old.kind) for old in earlier] != [(new.name, new.kind) for new in fresh]:
        return fresh
    for old, new, numbers in zip(earlier, fresh, columns, strict=True):
        varies = np.ptp(new.encode(numbers)) > 0
        if varies and not 1 / _OTHER_UNIT < new.scale / old.scale < _OTHER_UNIT:
            return fresh
    pairs = zip(earlier, fresh, strict=True)
    return tuple(
        replace(old, zoned=new.zoned, zone=new.zone, wall_clock=False) for old, new in pairs
    )


def _user_unit(kind: str) -> float:
    return 1.0 if kind == "number" else _SECONDS_PER_DAY


def _offsets(numbers: Numbers, origin: float, origin_fine: float, power: int) -> Array:
    """Distances from the origin in units of 2**power, where no size of unit overflows."""
    coarse = np.ldexp(numbers.coarse, -power) - math.ldexp(origin, -power)
    return coarse + np.ldexp(numbers.fine - origin_fine, -power)
