"""Names in other scripts, in figures and in LaTeX."""

import io
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure

import chibhs
from chibhs.reporting.blocks import Table
from chibhs.reporting.columns import Column
from chibhs.reporting.escaping import for_latex, latex_needs
from chibhs.reporting.figures import fonts
from chibhs.reporting.markup import as_latex

RARE = "\U00030edd"  # a Chinese character that few fonts have


def fit_of(name):
    rng = np.random.default_rng(1)
    return chibhs.fit("y ~ .", pd.DataFrame(rng.normal(size=(20, 2)), columns=["y", name]), prior="g", seed=1)


def write_font(path, character):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((400, 700))
    pen.lineTo((800, 0))
    pen.closePath()
    builder = FontBuilder(1000, isTTF=True)
    builder.setupGlyphOrder([".notdef", "rare"])
    builder.setupCharacterMap({ord(character): "rare"})
    builder.setupGlyf(dict.fromkeys([".notdef", "rare"], pen.glyph()))
    builder.setupHorizontalMetrics(dict.fromkeys([".notdef", "rare"], (900, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Rare Sans", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)


def test_a_figure_finds_an_installed_font(tmp_path, monkeypatch):
    write_font(tmp_path / "rare.ttf", RARE)
    own = [entry for entry in font_manager.fontManager.ttflist if "mpl-data" in entry.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(tmp_path / "rare.ttf")])
    fonts._families_with.cache_clear()
    ax = fit_of(f"age {RARE}").plot(Figure().subplots())
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Matplotlib warns of each box that it draws
        ax.figure.savefig(io.BytesIO(), format="png")
    assert ax.get_yticklabels()[0].get_fontfamily() == ["sans-serif", "Rare Sans"]


def test_latex_sets_signs_and_greek_without_a_package():
    assert for_latex("α≥β m²") == r"$\alpha$$\geq$$\beta$ m$^{2}$"  # noqa: RUF001
    assert fit_of("α≥β").to_latex().isascii()  # noqa: RUF001


def test_only_a_number_gets_a_minus_sign():
    fragment = as_latex([Table({Column("check", "check"): ["R-hat", "-1.5e-07"]})])
    assert "R-hat" in fragment
    assert "$-$1.5e$-$07" in fragment


def test_latex_says_what_it_needs():
    assert fit_of("年龄").to_latex().startswith("% This needs XeLaTeX or LuaLaTeX")
    assert "fontenc" in latex_needs("ciąża")
    assert latex_needs("größe\n") == ""


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdfLaTeX")
def test_every_character_that_is_said_to_need_nothing_compiles(tmp_path):
    texts = [text for code in range(32, 0x2300) if not latex_needs(text := for_latex(chr(code)))]
    body = "\n\n".join([*texts, fit_of("α≥β").to_latex()])  # noqa: RUF001
    (tmp_path / "all.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8")
    run = subprocess.run(["pdflatex", "-interaction=nonstopmode", "all.tex"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout[-1000:]
