"""The manual as a site. From the top of a clone: `sphinx-build -W -c docs . build/site`.

The source folder is the whole clone, so that a page's relative links mean the same in Markdown and in the site.
"""

import re
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from chibhs import __version__

project = html_title = "chibhs"
release = __version__
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "reports/*.md", "studies/README.md", "chibhs/data/examples/CREDITS.md"]
exclude_patterns = [".*", "build", "tests"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
highlight_language = "text"
smartquotes = False  # It would turn the two hyphens of a flag into a dash.

default_role = "code"  # Docstrings quote code as Markdown does.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["theme/manual.css"]
html_css_files = ["manual.css"]
html_extra_path = ["theme/index.html"]
html_show_copyright = False
html_copy_source = False
html_math_renderer = "mathml"


def add_contents(app, name, source):
    """The README's tables of pages are the site's menu, and pages that they do not list are reached by links."""
    if name != root_doc:
        return
    tree = "\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {}\n\n{}\n```\n"
    for caption, table in re.findall(r"^\| (.*?) \|.*\n\| ---.*\n((?:\|.*\n)+)", source[0].split("## Manual")[1], re.M):
        source[0] += tree.format(caption, "\n".join(re.findall(r"\]\((docs/[\w-]+)\.md\)", table)))
    source[0] += tree.format("Studies and data", "studies/README\nreports/*\nchibhs/data/examples/CREDITS")


def as_mathml(node, display):
    """Browsers typeset MathML themselves, so a page needs no script or font from the network."""
    # The converter takes \sim for a letter, which gets no space around it.
    return convert(node.astext().strip(), display=display).replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")


def write_inline(writer, node):
    writer.body.append(as_mathml(node, "inline"))
    raise nodes.SkipNode


def write_block(writer, node):
    writer.body.append(f'<div class="formula">{as_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", add_contents)
    app.add_html_math_renderer("mathml", (write_inline, None), (write_block, None))
