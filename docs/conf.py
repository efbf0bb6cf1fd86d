"""Sphinx's configuration. The build needs no network."""

import pot_accel

project = "pot_accel"
author = "The pot_accel developers"
copyright = f"2026, {author}"
release = pot_accel.__version__

extensions = ["sphinx.ext.autodoc", "numpydoc", "sphinx_copybutton", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../gallery",
    "gallery_dirs": "auto_gallery",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}

copybutton_exclude = ".linenos, .gp, .go"  # Prompts and output are not copied.

html_title = f"{project} {release}"
html_theme = "pydata_sphinx_theme"
html_theme_options = {"secondary_sidebar_items": ["page-toc"], "navbar_align": "left"}
html_sidebars = {"start": [], "benchmarks": []}  # They have no pages below them.
html_css_files = ["custom.css"]
html_static_path = ["_static"]
html_math_renderer = "mathml"


def setup(app):
    """Render formulas as MathML, which browsers show without fetching a script."""
    from docutils import nodes
    from docutils.utils.math.latex2mathml import tex2mathml

    def visit(translator, node):
        translator.body.append(tex2mathml(node.astext(), isinstance(node, nodes.math_block)))
        raise nodes.SkipNode

    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
