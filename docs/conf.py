"""The site: `sphinx-build -W docs site`. It loads nothing from a network."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import csi_gpu

project, release = "csi_gpu", csi_gpu.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_argparse_cli"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # they would turn the two hyphens of a flag into a dash
default_role = "py:obj"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = False
napoleon_custom_sections = [("Fields", "params_style")]
html_theme, html_title = "furo", f"csi_gpu {release}"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_show_search_summary = False  # browsers let no page read the files beside it
html_math_renderer = "mathml"


def as_markup(app, what, name, value, options, lines):
    """Docstrings are written for `help`, with bare stars and bars, and several fields to a line."""
    for number, line in enumerate(lines):
        if line == "Example:":
            break
        line = re.sub(r"`[^`]*`|([*|])", lambda x: "\\" * bool(x[1]) + x[0], line)
        lines[number] = line.replace("Attributes:", "Fields:")


def as_mathml(writer, node):
    """Browsers draw MathML themselves."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f'<div class="math-wrapper">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.connect("autodoc-process-docstring", as_markup, priority=0)
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
