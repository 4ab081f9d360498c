"""The examples that need no download, run as a user would run them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# The examples promise to need only the plot extra.
WITHOUT_DATA_FRAMES = """
import runpy, sys

class Uninstalled:
    def find_spec(self, name, path, target=None):
        if name in ("pandas", "polars", "pyarrow"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Uninstalled())
runpy.run_path(sys.argv[1], run_name="__main__")
"""


@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("quickstart", {"NMSE": 0.3, "NLPD": 0.8}),
        ("grid_search", {"NLPD": 0.9}),
        ("new_output", {"NMSE": 0.5, "NLPD": 0.9}),
    ],
)
def test_example_prints_good_figures_and_saves_a_picture(name, limits, tmp_path):
    pytest.importorskip("matplotlib")
    no_display = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
    result = subprocess.run(
        [sys.executable, "-c", WITHOUT_DATA_FRAMES, ROOT / "examples" / f"{name}.py"],
        cwd=tmp_path,
        env=no_display,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert "Warning" not in result.stderr
    figures = dict(re.findall(r"^(NMSE|NLPD) (\S+)$", result.stdout, re.MULTILINE))
    for metric, limit in limits.items():
        assert float(figures[metric]) < limit
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("examples/*.py")))
def test_manual_shows_the_example_with_a_small_picture(name):
    page = (ROOT / "docs" / "examples.rst").read_text(encoding="utf-8")
    assert f"../examples/{name}.py" in page
    assert f"images/{name}.png" in page
    assert (ROOT / "docs" / "images" / f"{name}.png").stat().st_size < 120_000
