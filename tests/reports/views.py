"""What a reader sees of a record, as text that a test can search."""

import html
import re

from chibhs.reporting.page import render_report
from chibhs.reporting.summaries import PRINTED_ROWS, summary
from chibhs.reporting.text import as_text
from tests.reports.records import PROVENANCE


def words(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split()).replace("\N{MINUS SIGN}", "-")


def printed(record, study=None):
    return " ".join(as_text(summary(record, study, PRINTED_ROWS)).split())


def page(record, study=None):
    return words(render_report(record, PROVENANCE, study).partition("<body>")[2])


def page_rows(record, caption, study=None):
    """The header and the rows of the page's table whose caption holds this text, as lists of cells."""
    tables = render_report(record, PROVENANCE, study).split('<div class="table">')[1:]
    (table,) = (text.partition("</table>")[0] for text in tables if caption in text.partition("</p>")[0])
    rows = re.findall(r"<tr>(.*?)</tr>", table, re.DOTALL)
    return [[words(cell) for cell in re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row, re.DOTALL)] for row in rows]
