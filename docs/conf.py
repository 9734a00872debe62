"""Build the manual as a site: python3 scripts/run.py sphinx docs site"""

import aoi_fast

project, release = "aoi_fast", aoi_fast.__version__
copyright = "2026 The aoi_fast contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings have the types, in the users' words
autodoc_default_options = {"members": True, "inherited-members": "BaseException,object"}
default_role = "code"
