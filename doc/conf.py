import sklph

project = "sklph"
author = "the sklph developers"
copyright = f"2026, {author}"
release = sklph.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
default_role = "py:obj"
exclude_patterns = ["_build"]

autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": "BaseEstimator,tuple"}
numpydoc_show_class_members = False
templates_path = ["_templates"]

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "filename_pattern": r"\.py$",
    "download_all_examples": False,
    "within_subsection_order": "NumberOfCodeLinesSortKey",
}

html_theme = "pydata_sphinx_theme"
html_title = "sklph"
html_theme_options = {"header_links_before_dropdown": 6}
