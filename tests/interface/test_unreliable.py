"""A script hears of every unreliable result, once; the command does not repeat its verdict."""

import inspect
import subprocess
import sys
import warnings

import pytest

import chibhs

FORMULA = "y ~ bmi + s5"
TOO_SHORT = {"draws": 16, "seed": 1}
# Time runs out before the chains can be judged.
HURRIED = {"seed": 1, "max_seconds": 1e-9, "method": "chib", "jobs": 1}


@pytest.fixture
def heard():
    """The warnings that Python's default rule, of one for each line and text, would show."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        yield caught


@pytest.mark.parametrize(
    ("call", "options"),
    [
        ("evidence", HURRIED),
        ("fit", TOO_SHORT),
        ("compare", HURRIED | {"priors": ["horseshoe", "lasso"]}),
        ("search", HURRIED),
        ("sensitivity", HURRIED | {"multipliers": [1, 10]}),
    ],
)
def test_each_call_warns_once_at_the_callers_line_and_says_why(data, heard, call, options):
    line = inspect.currentframe().f_lineno + 1
    result = getattr(chibhs, call)(FORMULA, data, **options)
    (warning,) = heard
    assert not result.reliable
    assert (warning.category, warning.filename, warning.lineno) == (chibhs.UnreliableWarning, __file__, line)
    assert result.warnings[0] in str(warning.message)


def test_a_reliable_result_is_silent(data, heard):
    assert chibhs.evidence(FORMULA, data, prior="g", sensitivity=True).reliable
    assert heard == []


def test_a_loop_warns_every_time(data, heard):
    for _ in range(3):
        chibhs.fit(FORMULA, data, **TOO_SHORT)
    assert len(heard) == 3
    assert len({(str(warning.message), warning.lineno) for warning in heard}) == 1
    assert FORMULA in str(heard[0].message)


def test_an_added_study_has_a_warning_of_its_own(data, heard):
    chibhs.evidence(FORMULA, data, sensitivity=True, **HURRIED)
    subjects = [str(warning.message).partition(" is unreliable")[0] for warning in heard]
    assert subjects == [f"The evidence of {FORMULA!r}", "The added sensitivity study"]


def test_a_reliable_result_warns_of_its_unreliable_study(data, heard, monkeypatch):
    from chibhs.selection import sensitivity

    with warnings.catch_warnings(action="ignore"):
        study = chibhs.sensitivity(FORMULA, data, multipliers=[1, 10], **HURRIED)
    monkeypatch.setattr(sensitivity, "run_sensitivity", lambda *arguments: study._record)
    assert chibhs.evidence(FORMULA, data, prior="g", sensitivity=True).reliable
    (warning,) = heard
    assert study.warnings[0] in str(warning.message)


def test_loading_warns_again(data, heard, tmp_path):
    chibhs.load(chibhs.fit(FORMULA, data, **TOO_SHORT).save(tmp_path / "fit.json"))
    made, loaded = heard
    assert (str(loaded.message), loaded.filename) == (str(made.message), __file__)


def test_filters_apply_by_category_and_by_the_callers_module(data, heard):
    warnings.filterwarnings("ignore", category=chibhs.UnreliableWarning, module=__name__)
    chibhs.fit(FORMULA, data, **TOO_SHORT)
    assert heard == []
    warnings.simplefilter("error", chibhs.UnreliableWarning)
    with pytest.raises(chibhs.UnreliableWarning):
        chibhs.fit(FORMULA, data, **TOO_SHORT)


@pytest.mark.slow
def test_a_script_sees_each_warning_with_no_filter_set():
    script = f"""import chibhs
for _ in range(2):
    chibhs.fit({FORMULA!r}, chibhs.example("diabetes"), **{TOO_SHORT})
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("<string>:3: UnreliableWarning: ")) == (0, 2)


def test_the_command_gives_its_verdict_once(run, heard):
    done = run("fit", "example:diabetes", FORMULA, "--draws", 16, "--seed", 1, "--out", "fit.json")
    assert (done.status, done.err.count("Warning")) == (0, 1)
    assert run("report", "fit.json", "fit.md") == (0, "", "")
    assert heard == []
