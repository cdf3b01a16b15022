"""A DataFrame as the bytes of each format."""

import bz2
import gzip
import io
import lzma
import zipfile
from xml.sax.saxutils import escape

import pandas as pd
import pyreadstat
import rdata
import xlwt

from tests.files.support import saved, written


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)
    return buffer.getvalue()


def rows_of(frame):
    return [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


def xls(rows, merged=(), errors=()):
    """`merged` has a first row, last row, first column and last column for each range."""
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data", cell_overwrite_ok=True)
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if value is not None:
                sheet.write(i, j, value, xlwt.easyxf(num_format_str="YYYY-MM-DD" if hasattr(value, "day") else "0.0"))
    for span in merged:
        sheet.merge(*span)
    for i, j in errors:
        sheet.row(i).set_cell_error(j, "#DIV/0!")
    return saved(book.save)


def ods_cell(value, attributes=""):
    if value is None:
        return f"<table:table-cell {attributes}/>"
    if isinstance(value, str):
        typed = 'office:value-type="string"'
    elif hasattr(value, "day"):
        typed = f'office:value-type="date" office:date-value="{value:%Y-%m-%d}"'
    else:
        typed = f'office:value-type="float" office:value="{value!r}"'
    return f"<table:table-cell {typed} {attributes}><text:p>{escape(str(value))}</text:p></table:table-cell>"


def ods(rows):
    """A cell that starts with < is its own XML."""
    cells = ("".join(cell if str(cell).startswith("<") else ods_cell(cell) for cell in row) for row in rows)
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    content = (
        f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="Data">'
        + "".join(f"<table:table-row>{row}</table:table-row>" for row in cells)
        + "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def spss(frame, **keywords):
    """Each Categorical is saved as codes from 1, with value labels."""
    factors = {name: column.cat for name, column in frame.items() if isinstance(column.dtype, pd.CategoricalDtype)}
    coded = frame.assign(**{name: (factor.codes + 1.0).replace(0, float("nan")) for name, factor in factors.items()})
    labels = {name: dict(enumerate(factor.categories, 1)) for name, factor in factors.items()}
    return written(pyreadstat.write_sav, coded, **{"variable_value_labels": labels} | keywords)


def rds(frame):
    texts = [name for name in frame if frame[name].dtype.kind == "O" and frame[name].dtype != "category"]
    frame = frame.assign(**{name: frame[name].astype(object).where(frame[name].notna(), None) for name in texts})
    return written(lambda path: rdata.write_rds(path, frame))


def text(frame):
    return frame.to_csv(index=False).encode()


WRITERS = {
    "csv": text,
    "gzip": lambda frame: gzip.compress(text(frame)),
    "bzip2": lambda frame: bz2.compress(text(frame)),
    "xz": lambda frame: lzma.compress(text(frame)),
    "zip": lambda frame: zipped({"table.csv": text(frame)}),
    "xlsx": lambda frame: saved(frame.to_excel, index=False, engine="openpyxl"),
    "xls": lambda frame: xls(rows_of(frame)),
    "ods": lambda frame: ods(rows_of(frame)),
    "parquet": lambda frame: saved(frame.to_parquet),
    "gzipped parquet": lambda frame: gzip.compress(saved(frame.to_parquet)),
    "stata 114": lambda frame: saved(frame.to_stata, write_index=False),
    "stata 118": lambda frame: saved(frame.to_stata, write_index=False, version=118),
    "spss": spss,
    "zsav": lambda frame: spss(frame, compress=True),
    "sas transport": lambda frame: written(pyreadstat.write_xport, frame),
    "rds": rds,
}
