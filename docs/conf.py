import os
from pathlib import Path

from sphinx_gallery.sorting import ExplicitOrder

from skhmogp import __version__

project = "skhmogp"
author = "The skhmogp developers"
copyright = "2026, the skhmogp developers"
release = __version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
autodoc_typehints = "none"
napoleon_use_ivar = True
# Without it, `outputs_` is read as a link, and shown without its underscore.
strip_signature_backslash = True

html_theme = "pydata_sphinx_theme"
html_title = "skhmogp"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False
html_sidebars = {"index": [], "getting_started": []}
html_context = {"default_mode": "light"}
html_theme_options = {"navbar_align": "left", "show_toc_level": 2}

TUTORIALS = ["trial", "rna_seq", "missing_replica", "growth", "patients"]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "tutorials",
    # They take minutes and two of them download, so only `./run docs` runs them.
    "filename_pattern": r"\.py$" if os.environ.get("SKHMOGP_ALL_TUTORIALS") else "^$",
    "ignore_pattern": r"quickstart\.py",
    "within_subsection_order": ExplicitOrder([f"{name}.py" for name in TUTORIALS]),
    "run_stale_examples": True,
    "capture_repr": (),
    "download_all_examples": False,
    "remove_config_comments": True,
    "write_computation_times": False,
}
# Sphinx can't cache a configuration that holds the order above.
suppress_warnings = ["config.cache"]

NOT_RUN = """
.. note:: This build did not run the tutorial. ``./run docs`` builds the manual with
   its results and pictures.

"""


def mark_tutorials_not_run(app, name, source):
    if Path(name).name in TUTORIALS and ".. image-sg::" not in source[0]:
        marker = ".. GENERATED FROM PYTHON SOURCE LINES"
        source[0] = source[0].replace(marker, NOT_RUN + marker, 1)


def setup(app):
    app.connect("source-read", mark_tutorials_not_run)
