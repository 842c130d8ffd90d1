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

default_role = "code"  # docstrings put names in single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # most are Any, and the docstrings give the shapes
napoleon_use_ivar = True
napoleon_numpy_docstring = False

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False

# Either code in backticks, which is kept, or a character that formulas use and reStructuredText reads as markup.
_CODE_OR_MARKUP = re.compile(r"(`[^`]*`)|([|*]|_(?!\w))")


def _escape_formulas(_app: Sphinx, _kind: str, _name: str, _object: Any, _options: Any, lines: list[str]) -> None:
    """Let a docstring write |α|² and drop_*/H as plain text, which is how `help` shows it."""
    for place, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[place] = _CODE_OR_MARKUP.sub(lambda found: found[1] or "\\" + found[2], line)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _escape_formulas, priority=100)  # before Napoleon adds its own markup
