from skhmogp import __version__

project = "skhmogp"
author = "The skhmogp developers"
copyright = "2026, the skhmogp developers"
release = __version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme_options = {"page_width": "1080px"}
