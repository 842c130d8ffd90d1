"""Sphinx's settings. Build the site with `sphinx-build -W docs build/site`."""

import re
from typing import Any

from sphinx.application import Sphinx

from unfolded_isac import __version__

project = "unfolded-isac"
release = __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]

# The pages are plain Markdown, so a link to a heading uses the anchor that GitHub would give it.
myst_heading_anchors = 3

# The tutorial is stored without outputs, and runs in each build. Its first cell may have to compile the kernel.
nb_execution_mode = "force"
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_execution_in_temp = True
nb_output_stderr = "remove"  # the notice that a kernel is being compiled

default_role = "code"  # docstrings put names in single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # most are Any, and the docstrings give the shapes
napoleon_use_ivar = True
napoleon_attr_annotations = False
napoleon_numpy_docstring = False

smartquotes = False  # a quoted option in a docstring must be fit to copy
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["wide.css"]

# Either code in backticks, which is kept, or a character that formulas use and reStructuredText reads as markup.
_CODE_OR_MARKUP = re.compile(r"(?P<code>`[^`]*`)(?P<suffix>\w*)|[|*]|_(?!\w)")


def _escaped(found: re.Match[str]) -> str:
    if found["suffix"]:  # as in the plural of a name. An escaped space ends the code, and prints nothing
        return found["code"] + "\\ " + found["suffix"]
    return found["code"] or "\\" + found[0]


def _escape_formulas(_app: Sphinx, _kind: str, _name: str, _object: Any, _options: Any, lines: list[str]) -> None:
    """Let a docstring write |α|² and drop_*/H as plain text, which is how `help` shows it."""
    for place, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[place] = _CODE_OR_MARKUP.sub(_escaped, line)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _escape_formulas, priority=100)  # before Napoleon adds its own markup
