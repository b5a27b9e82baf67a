import skovo

project = "skovo"
release = skovo.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "literal"
autodoc_typehints = "none"
myst_heading_anchors = 3
numpydoc_show_class_members = False
