"""Sphinx's settings for `make docs`. The pages are plain Markdown, and contents.rst lists them for the sidebar."""

from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

project = html_title = "qpinn"
root_doc = "contents"
extensions = ["myst_parser"]
myst_heading_anchors = 4
# They would turn the two hyphens of a flag into a dash.
smartquotes = False
html_theme = "furo"
html_show_copyright = html_copy_source = False

# A block marked `output` shows what a command prints.
lexers["output"] = TextLexer()
