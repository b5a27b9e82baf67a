import skovo

project = "skovo"
release = skovo.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "literal"
autodoc_typehints = "none"
myst_heading_anchors = 3
numpydoc_show_class_members = False
# Curly quotes would spoil values that readers copy, such as "auto".
smartquotes = False
html_show_copyright = False
# Wide enough for lines of 88 characters.
html_theme_options = {
    "page_width": "1140px",
    "body_max_width": "none",
    "code_font_size": "0.85em",
}
