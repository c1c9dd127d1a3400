"""Build the manual with: sphinx-build -W docs site"""

from typing import Any

project = html_title = "torchtv"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_show_sourcelink = False
myst_heading_anchors = 3
default_role = "code"  # the docstrings write `code` as Markdown does
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_member_order = "bysource"
napoleon_use_ivar = True


def keep_formulas(
    app: Any, what: str, name: str, item: Any, options: Any, lines: list[str]
) -> None:
    """An indented paragraph is a formula, whose lines and spaces count."""
    for index in reversed(range(2, len(lines))):
        after_text = not lines[index - 1] and not lines[index - 2].startswith((" ", ">>>"))
        if after_text and lines[index].startswith("    "):
            lines[index:index] = [".. code-block:: text", ""]


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", keep_formulas, priority=400)
