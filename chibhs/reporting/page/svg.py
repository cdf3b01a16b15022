"""A figure as small SVG that can stand in a page beside others."""

import io
import re
import threading
import warnings
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import matplotlib.style
from markupsafe import Markup

from chibhs.reporting.blocks import Plot
from chibhs.reporting.figures.canvas import FittedFigure

# Matplotlib reads this setting only from its global ones, so they are changed for a moment, one thread at a time.
_TEXT_AS_TEXT = {"svg.fonttype": "none"}
_SETTINGS_LOCK = threading.Lock()
_REFERENCE = re.compile(r"#([\w-]+)")
_DECIMAL = re.compile(r"-?\d+\.\d{2,}")
# The page's style sheet sets the font. Matplotlib 3.10 changed from the shorthand to separate properties.
_FONT = re.compile(r"font(-size|-family)?:[^;]*;?")


def inline_svg(plot: Plot, prefix: str) -> Markup:
    """Every id in it begins with `prefix`."""
    stream = io.StringIO()
    with _SETTINGS_LOCK, matplotlib.style.context(["default", _TEXT_AS_TEXT]), warnings.catch_warnings():
        # The reader's browser draws the text, so it does not matter what Matplotlib's own font lacks.
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not support")
        figure = FittedFigure(layout="constrained", frameon=False)
        plot.draw(plot.record, figure.add_subplot())
        figure.savefig(stream, format="svg")
    root = ElementTree.fromstring(stream.getvalue())
    _drop_namespaces(root)
    _rename_ids(root, prefix)
    _shrink(root)
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": plot.title}
    return Markup(ElementTree.tostring(root, encoding="unicode"))


def _drop_namespaces(root: Element) -> None:
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {name.rpartition("}")[2]: value for name, value in element.attrib.items()}


def _rename_ids(root: Element, prefix: str) -> None:
    """Number the ids that are used, in place of Matplotlib's random ones, and drop the others."""
    names: dict[str, str] = {}

    def renamed(match: re.Match[str]) -> str:
        return "#" + names.setdefault(match[1], f"{prefix}-{len(names)}")

    for element in root.iter():
        for name in ("href", "clip-path"):
            if name in element.attrib:
                element.set(name, _REFERENCE.sub(renamed, element.attrib[name]))
    for element in root.iter():
        if (old := element.attrib.pop("id", None)) in names:
            element.set("id", names[old])


def _shrink(element: Element) -> None:
    """Drop metadata and bare groups, and the digits and spaces that nobody can see."""
    children: list[Element] = []
    for child in element:
        _shrink(child)
        if child.tag == "g" and not child.attrib:
            children.extend(child)
        elif child.tag not in ("metadata", "style") and (child.tag != "defs" or len(child)):
            children.append(child)
    element[:] = children
    element.tail = "\n" if element.tag == "text" else None
    if element.tag != "text":
        element.text = None
    for name, value in list(element.attrib.items()):
        if name == "transform" and value.startswith("rotate(-0 "):
            del element.attrib[name]
        elif name == "style":
            element.set(name, _FONT.sub("", value).replace(": ", ":").replace("; ", ";").strip())
        else:
            element.set(name, " ".join(_DECIMAL.sub(lambda number: f"{float(number[0]):.1f}", value).split()))
