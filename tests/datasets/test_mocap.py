import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skhmogp.datasets import _mocap, fetch_mocap

LIMB = {"humerus": 3, "radius": 1, "wrist": 1, "femur": 3, "tibia": 1, "foot": 2}
BONES = {"root": 6, "lowerneck": 3, "upperneck": 3, "head": 3} | {
    side + bone: n_angles for side in "rl" for bone, n_angles in LIMB.items()
}


def amc(n_frames):
    """A trial in which each angle is the frame's number times the angle's, counted from 0."""
    lines = ["#!OML:ASF made up", ":FULLY-SPECIFIED", ":DEGREES"]
    for frame in range(1, n_frames + 1):
        lines.append(str(frame))
        lines += [
            " ".join([bone, *map(str, range(0, n * frame, frame))]) for bone, n in BONES.items()
        ]
    return "\r\n".join([*lines, ""]).encode()


def serve(server, subject, trials):
    for trial in trials:
        server.files[f"/{subject:02d}/{subject:02d}_{trial:02d}.amc"] = amc(200 + trial)


@pytest.mark.parametrize(
    ("subject", "n_channels", "trials", "n_frames"),
    [
        (8, 18, [2, 3, 8, 9], 200),
        (9, 16, [1, 2, 3, 5, 6, 11], 100),
        (64, 10, [3, 4, 5, 7, 8, 9], 200),
        (118, 12, [3, 4, 11, 17], 200),
    ],
)
def test_subjects(server, monkeypatch, subject, n_channels, trials, n_frames):
    monkeypatch.setattr(_mocap, "CHECKSUMS", {})
    serve(server, subject, trials)
    dataset = fetch_mocap(subject, as_frame=True, n_retries=0)
    assert dataset.frame.shape == (n_channels * len(trials) * n_frames, 4)
    assert dataset.data["channel"].nunique() == n_channels
    last_frames = dataset.data.groupby("trial")["frame"].max().to_dict()
    assert last_frames == {trial: 200 + trial for trial in trials}
    assert "NSF EIA-0196217" in dataset.DESCR


def test_angles_belong_to_their_channel_and_frame(server):
    serve(server, 118, [3, 4, 11, 17])
    X, y = fetch_mocap(118, return_X_y=True)
    assert X[0].tolist() == ["lfemur0", 3, 1.0]
    for channel, factor in [("rtibia", 0), ("lfoot1", 1), ("rfemur2", 2)]:
        rows = X[:, 0] == channel
        assert rows.sum() == 800
        assert_array_equal(y[rows], factor * X[rows, 2])


def test_standardize_works_within_each_trial(server):
    serve(server, 118, [3, 4, 11, 17])
    X, y = fetch_mocap(118, standardize=True, return_X_y=True)
    rows = (X[:, 0] == "rfemur2") & (X[:, 1] == 17)
    frames = np.arange(217)
    assert_allclose(y[rows][[0, -1]], np.array([-108, 108]) / frames.std())
    assert_allclose(X[rows, 2].astype(float), y[rows])
    assert_array_equal(y[X[:, 0] == "rtibia"], 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"<html>Moved</html>", "line 1, '<html>Moved</html>', is not"),
        (b"", "it has 0 frames"),
        (amc(150), "it has 150 frames"),
        (amc(210)[:-6], "frame 210 has other bones"),
        (amc(210).replace(b"\n7\r", b"\n8\r"), "'8', is not"),
        (amc(210).replace(b"lwrist", b"ltail"), "no angles for the bone 'lwrist'"),
        (amc(210).replace(b"lwrist 0", b"lwrist nan"), "'lwrist' is not finite"),
    ],
    ids=["web page", "empty", "short", "cut", "lost frame", "lost bone", "nan"],
)
def test_downloads_without_a_checksum_are_checked_by_parsing(server, tmp_path, content, message):
    server.files["/08/08_02.amc"] = content
    with pytest.raises(OSError, match=message):
        fetch_mocap(8, n_retries=0)
    assert list(tmp_path.glob("*/*")) == []


def test_subject_9_is_checked_by_checksum(server):
    serve(server, 9, [1])
    with pytest.raises(OSError, match="09_01.amc: SHA256"):
        fetch_mocap(9, n_retries=0)


@pytest.mark.parametrize("subject", [7, "9", 9.0, [9]])
def test_other_subjects_are_refused(subject):
    with pytest.raises(ValueError, match=r"subject must be one of 8 \(walking\)"):
        fetch_mocap(subject)


def test_radians_are_turned_into_degrees(server):
    for trial in 3, 4, 11, 17:
        server.files[f"/118/118_{trial:02d}.amc"] = amc(200).replace(b":DEGREES", b":RADIANS")
    X, y = fetch_mocap(118, return_X_y=True)
    rows = X[:, 0] == "lfoot1"
    assert_allclose(y[rows], X[rows, 2].astype(float) * 180 / np.pi)
