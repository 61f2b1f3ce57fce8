"""The settings of `make docs`. The site fetches nothing, and its search works from a folder."""

project = "dask_outliers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

default_role = "code"  # single backticks mean in a docstring what they mean in Markdown
myst_heading_anchors = 3  # links to headings are written as for a repository's viewer
smartquotes = False  # docstrings quote values that a reader will type

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_copy_source = False
html_show_copyright = False
