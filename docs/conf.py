"""The manual as a site, by `make docs`.

The pages are written for a git host. The source folder is the repository's root, so that their
relative links hold here too, and the hooks below add what only a site needs.
"""

import re
import shutil
from pathlib import Path

import msll_large

project = html_title = "msll_large"
release = msll_large.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 4
smartquotes = False  # which would turn --flag into a dash

default_role = "literal"  # docstrings mark code as Markdown does
highlight_language = "text"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False

_TABLE = re.compile(r"^\| (.+) \| \|\n\|---\|---\|\n((?:\| \[.*\n)+)", re.MULTILINE)
_PAGE = re.compile(r"^\| \[(.+?)\]\((.+?)\)", re.MULTILINE)
_HEADING = re.compile(r"^(\w+)\n-{3,}$", re.MULTILINE)
_SCRIPT = re.compile(r"^The script is \[.*\]\((.+\.py)\)\.$", re.MULTILINE)


def _menu(readme):
    """A section for each of the README's tables of pages."""
    for caption, rows in _TABLE.findall(readme):
        pages = "".join(f"{title} <{path}>\n" for title, path in _PAGE.findall(rows))
        yield f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}```\n"


def _extend_page(app, name, source):
    """Add the menu to the README, and a script's code after the line that links to it."""
    if name == root_doc:
        source[0] += "".join(_menu(source[0]))
    source[0] = _SCRIPT.sub(r"\g<0>\n\n```{literalinclude} \1\n:language: python\n```", source[0])


def _mark_headings(app, kind, name, member, options, lines):
    """A docstring may have no sections. What stands under its headings is a definition list."""
    lines[:] = _HEADING.sub(r".. rubric:: \1\n", "\n".join(lines)).split("\n")


def _add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", _extend_page)
    app.connect("autodoc-process-docstring", _mark_headings)
    app.connect("build-finished", _add_index)
