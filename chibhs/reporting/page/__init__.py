"""A result as one HTML page that needs no other file, no script and no network."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from chibhs.reporting.conclusion import Record, conclusion
from chibhs.reporting.page.blocks import Page
from chibhs.reporting.page.many_models import (
    comparison_page,
    search_page,
    sensitivity_page,
    sensitivity_section,
)
from chibhs.reporting.page.one_model import evidence_page, fit_page
from chibhs.reporting.page.reproduce import reproduction_section
from chibhs.reporting.page.svg import inline_svg
from chibhs.results.records import (
    EvidenceRecord,
    FitRecord,
    Provenance,
    SearchRecord,
    SensitivityRecord,
    TableRecord,
)

__all__ = ["render_report"]


def render_report(record: Record, provenance: Provenance, sensitivity: SensitivityRecord | None = None) -> str:
    """The page, which is the same text whenever the arguments are. `sensitivity` adds a section."""
    page = _page_of(record)
    sentences, sections = list(conclusion(record)), list(page.sections)
    if sensitivity is not None and sensitivity is not record:
        doubt = "" if sensitivity.reliable else " (unreliable)"
        sentences.append(f"Prior sensitivity{doubt}: {sensitivity.conclusion}")
        sections.append(sensitivity_section(sensitivity, with_warnings=True))
    sections.append(reproduction_section(page, provenance))
    text = _template().render(
        page=page, sentences=sentences, sections=sections, provenance=provenance, inline_svg=inline_svg
    )
    # A file name that was not valid UTF-8 must not cost the user the whole report.
    return text.encode("utf-8", "replace").decode()


def _page_of(record: Record) -> Page:
    match record:
        case EvidenceRecord():
            return evidence_page(record)
        case TableRecord():
            return comparison_page(record)
        case SearchRecord():
            return search_page(record)
        case FitRecord():
            return fit_page(record)
    return sensitivity_page(record)


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader(__name__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.get_template("report.html")
