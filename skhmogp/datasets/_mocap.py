"""Joint angles from the CMU motion capture database."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from .._numerics.types import Array
from ._download import Cache, RemoteFile
from ._long_table import as_bunch, import_pandas, long_table


@dataclass(frozen=True)
class Motion:
    name: str
    trials: tuple[int, ...]
    n_frames: int
    bones: tuple[str, ...]


BASE_URL = "http://mocap.cs.cmu.edu/subjects"
ARMS = ("lhumerus", "lradius", "lwrist", "rhumerus", "rradius", "rwrist")
LEGS = ("lfemur", "ltibia", "rfemur", "rtibia")
HEAD = ("head", "lowerneck", "upperneck")
MOTIONS = {
    8: Motion("walking", (2, 3, 8, 9), 200, (*ARMS, *LEGS)),
    9: Motion("running", (1, 2, 3, 5, 6, 11), 100, (*HEAD, "ltibia", "rfemur", "rfoot", "rtibia")),
    64: Motion("golf swing", (3, 4, 5, 7, 8, 9), 200, ARMS),
    118: Motion("jumping", (3, 4, 11, 17), 200, (*LEGS, "lfoot", "rfoot")),
}
# Only subject 9 has published checksums. The other files are checked by parsing alone.
CHECKSUMS = {
    "09_01.amc": "02c94e8c2d4d2ff05f9a784f06403700c2c9d7caedd9bd92b50284d1a05f2bee",
    "09_02.amc": "9e618b1c3897776e98485ad01509708b1e5190c76fc630ad6db9ccb12529b927",
    "09_03.amc": "2d2114dcc00c3e4d5f08b95e36a7e82883804d3dcfbcb1a4a5c976eebbc538b1",
    "09_05.amc": "291760ca4a0ad482400233e56862df39fb7de7018bbe16ad4657ff52cbf3b992",
    "09_06.amc": "d181d43ca32c8c2b3906f796e7670c8c679aa1767184d3a919540e7bb6d7382f",
    "09_11.amc": "061415f9a707270f9ad570ca904bb0478f02080a960811d6d47a3c104fd9de4b",
}
DESCRIPTION = """\
Motion capture, subject {subject}: {motion.name}

Joint angles at {motion.n_frames} evenly spaced frames of each of the trials {motion.trials},
as chosen by Ma, Leroy and Álvarez (arXiv:2308.16822). {units}

The data are from the CMU Graphics Lab Motion Capture Database, mocap.cs.cmu.edu, which was
created with funding from NSF EIA-0196217.
"""


def fetch_mocap(
    subject: int,
    *,
    standardize: bool = False,
    data_home: str | os.PathLike[str] | None = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    as_frame: bool = False,
    n_retries: int = 3,
    delay: float = 1.0,
) -> Any:
    """Load joint angles over repeated trials of one movement (up to a few MB).

    An output is a channel: a bone's angle, numbered from 0 where the bone has several. A replica
    is a trial. Trials and frame counts are those of Ma, Leroy and Álvarez (arXiv:2308.16822).
    The data are from mocap.cs.cmu.edu, a database created with funding from NSF EIA-0196217.

    ======= ========== ======== ================= ======
    subject movement   channels trials            frames
    ======= ========== ======== ================= ======
    8       walking    18       2, 3, 8, 9        200
    9       running    16       1, 2, 3, 5, 6, 11 100
    64      golf swing 10       3, 4, 5, 7, 8, 9  200
    118     jumping    12       3, 4, 11, 17      200
    ======= ========== ======== ================= ======

    Parameters
    ----------
    subject : {8, 9, 64, 118}
        The subject's number in the database.
    standardize : bool, default=False
        If False, x is the frame's number and y is in degrees. If True, both have mean 0 and
        variance 1 over all frames of each trial, so that trials of unequal length line up.
    data_home : path or None, default=None
        The files are kept in its subfolder ``mocap``. None means the environment variable
        ``SKHMOGP_DATA``, or else ``~/skhmogp_data``.
    download_if_missing : bool, default=True
        If False, missing files raise an error instead.
    return_X_y : bool, default=False
        Whether to return ``(data, target)`` instead of a Bunch.
    as_frame : bool, default=False
        Whether `data` and `target` are a pandas DataFrame and Series.
    n_retries : int, default=3
        How often a failed download is tried again. A lasting refusal, such as 404, is not.
    delay : float, default=1.0
        The seconds between tries.

    Returns
    -------
    dataset : Bunch
        data : object ndarray or DataFrame of shape (channels * trials * frames, 3)
            The columns "channel", "trial" and "frame", sorted in that order.
        target : ndarray or Series of shape (n_rows,)
            The angle.
        frame : DataFrame or None
            Both together, with ``as_frame=True``.
        feature_names, target_names : list of str
            The names of the columns.
        DESCR : str
            A description, with the data's credit.

    Raises
    ------
    OSError
        If a file is damaged or can't be had. The message says which file to put where.

    Notes
    -----
    The paper keeps 16 channels of subject 8 and 9 of subject 64, without naming them; this
    function keeps all. It has not been run on the real files of subject 64.

    Examples
    --------
    >>> from skhmogp.datasets import fetch_mocap
    >>> X, y = fetch_mocap(9, standardize=True, return_X_y=True)  # doctest: +SKIP
    >>> X.shape  # doctest: +SKIP
    (9600, 3)
    """
    if not isinstance(subject, Integral) or subject not in MOTIONS:
        choices = ", ".join(f"{number} ({motion.name})" for number, motion in MOTIONS.items())
        raise ValueError(f"subject must be one of {choices}; got {subject!r}.")
    if as_frame:
        import_pandas()  # Fail before the download, not after it.
    motion = MOTIONS[subject]
    cache = Cache(data_home, "mocap", download_if_missing, n_retries, delay)
    names = [f"{subject:02d}_{trial:02d}.amc" for trial in motion.trials]
    files = [RemoteFile(f"{BASE_URL}/{subject:02d}/{name}", CHECKSUMS.get(name)) for name in names]
    trials = cache.load(files, partial(_parse_channels, motion=motion))

    curves = [
        (channel, number, *_sample(trial[channel], motion.n_frames, standardize))
        for channel in sorted(trials[0])
        for number, trial in zip(motion.trials, trials, strict=True)
    ]
    channel, trial, frames, angles = zip(*curves, strict=True)
    columns = {
        "channel": np.repeat(np.array(channel, dtype=object), motion.n_frames),
        "trial": np.repeat(trial, motion.n_frames),
        "frame": np.concatenate(frames),
    }
    X, y = long_table(columns, np.concatenate(angles), "angle", as_frame)
    if return_X_y:
        return X, y
    units = "Standardised within each trial." if standardize else "Angles are in degrees."
    description = DESCRIPTION.format(subject=subject, motion=motion, units=units)
    return as_bunch(X, y, [*columns, "angle"], description)


def _sample(angles: Array, n_frames: int, standardize: bool) -> tuple[Array, Array]:
    frames = np.arange(1.0, len(angles) + 1)
    if standardize:
        frames, angles = _standardized(frames), _standardized(angles)
    kept = np.linspace(0, len(angles) - 1, n_frames).round().astype(int)
    return frames[kept], angles[kept]


def _standardized(values: Array) -> Array:
    return (values - values.mean()) / values.std() if np.ptp(values) else np.zeros_like(values)


def _parse_channels(content: bytes, motion: Motion) -> dict[str, Array]:
    """Return each of the motion's channels over all frames of an AMC file, in degrees."""
    text = content.decode("utf-8", errors="replace")
    in_radians = re.search(r"^:RADIANS\b", text, re.IGNORECASE | re.MULTILINE)
    frames = _parse_frames(text)
    if len(frames) < motion.n_frames:
        raise ValueError(f"it has {len(frames)} frames, and {motion.n_frames} are needed")
    channels = {}
    for bone in motion.bones:
        if not frames[0].get(bone):
            raise ValueError(f"it has no angles for the bone {bone!r}")
        angles = np.array([frame[bone] for frame in frames], dtype=float).T
        if not np.isfinite(angles).all():
            raise ValueError(f"an angle of the bone {bone!r} is not finite")
        for axis, series in enumerate(np.degrees(angles) if in_radians else angles):
            channels[bone if len(angles) == 1 else f"{bone}{axis}"] = series
    return channels


def _parse_frames(text: str) -> list[dict[str, list[str]]]:
    """Read the AMC format: after a header, each frame's number and then a line for each bone."""
    frames: list[dict[str, list[str]]] = []
    for number, line in enumerate(text.splitlines(), start=1):
        if not line.strip() or line.startswith(("#", ":")):
            continue
        first, *values = line.split()
        if first == str(len(frames) + 1):
            frames.append({})
        elif frames and values:
            frames[-1][first] = values
        else:
            raise ValueError(f"line {number}, {line[:40]!r}, is not that of an AMC file")
    layouts = [{bone: len(values) for bone, values in frame.items()} for frame in frames]
    for number, layout in enumerate(layouts, start=1):
        if layout != layouts[0]:
            raise ValueError(f"frame {number} has other bones or angles than the first")
    return frames
