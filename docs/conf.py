"""Sphinx configuration. The build needs no network."""

import warnings
from pathlib import Path

from sphinx_gallery.sorting import ExplicitOrder

import pysiqr

project, version, release = "pysiqr", pysiqr.__version__, pysiqr.__version__
copyright = "the pysiqr developers"
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates", "examples", "measured"]
templates_path = ["_templates"]
html_theme = "furo"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_title = f"pysiqr {version}"
myst_heading_anchors = 3

default_role = "py:obj"  # a name in backquotes links to its page
autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_validation_checks = {"PR01", "PR02", "PR03"}  # every parameter is documented, in order
numpydoc_validation_exclude = {
    r"pysiqr\.\w*(Fit|Fits|Summary|Comparison|Distribution|Test)$",
    r"pysiqr\.(datasets\.[A-Z]|exceptions)",
}
doctest_global_setup = "import matplotlib; matplotlib.use('Agg')"

plot_include_source = True
plot_formats = ["png"]
plot_html_show_formats = plot_html_show_source_link = False

# Show an example's warnings without the path on the machine that built the manual.
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"

FIRST_EXAMPLES = ["wages.py", "survey.py", "rainfall.py", "growth_chart.py", "value_at_risk.py", "electricity.py"]
ALL_EXAMPLES = sorted(script.name for script in Path(__file__).parent.glob("examples/*.py"))
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": ExplicitOrder(FIRST_EXAMPLES + ALL_EXAMPLES),
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 1000,
    "remove_config_comments": True,
}
