"""Sphinx settings: python -m sphinx -W docs build/html"""

import sqrtfilt

project = "sqrtfilt"
release = sqrtfilt.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3

autodoc_default_options = {"members": True, "inherited-members": "BaseException"}
autodoc_member_order = "bysource"
autodoc_mock_imports = ["dask", "distributed"]
autodoc_typehints = "none"
add_module_names = False
default_role = "literal"
numpydoc_show_class_members = False
