"""The table of options against the signatures, the settings below them, the flags, the help and the manual."""

import dataclasses
import inspect
import io
import re
import typing
from pathlib import Path

import numpy as np
import pytest

import chibhs
from chibhs.api import options
from chibhs.api.options import CALLS, options_of
from chibhs.api.returning import public_call
from chibhs.cli.parser import parse
from chibhs.estimators.options import RunOptions
from chibhs.files.options import ReadOptions
from chibhs.model import catalogue
from chibhs.sampling.options import FitOptions
from chibhs.selection.search.options import SearchOptions

ANALYSES = [call for call in CALLS if call != "read_table"]
# Other names that serve as flags, and that no signature repeats.
UNLISTED = {"scheduler", "term_prior"}
FUNCTIONS = [name for name in chibhs.__all__ if inspect.isfunction(getattr(chibhs, name))]


def keywords(call):
    parameters = inspect.signature(getattr(chibhs, call)).parameters.values()
    return {parameter.name: parameter for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY}


def invoke(call, data, **given):
    if call == "read_table":
        return chibhs.read_table(io.StringIO("a,b\n1,2\n3,4\n"), **given)
    if call == "ttest":
        return chibhs.ttest("y ~ sex", data, **given)
    quick = {} if {"prior", "priors"} & set(given) else {"prior": "g"}
    return getattr(chibhs, call)("y ~ bmi", data, **quick, **given)


@pytest.mark.parametrize("call", CALLS)
def test_a_signature_has_the_declared_names_and_defaults(call):
    declared = {name: option.default for option in options_of(call) for name in set(option.spellings) - UNLISTED}
    assert {name: parameter.default for name, parameter in keywords(call).items()} == declared


@pytest.mark.parametrize("call", CALLS)
def test_a_choice_has_its_literal_type_in_the_signature(call):
    for option in options_of(call):
        hint = keywords(call)[option.name].annotation
        literals = [part for part in (hint, *typing.get_args(hint)) if typing.get_origin(part) is typing.Literal]
        assert tuple(word for part in literals for word in typing.get_args(part)) == option.value_type.choices


@pytest.mark.parametrize(
    ("name", "classes"),
    [
        ("intercept", catalogue.INTERCEPTS),
        ("noise", catalogue.NOISES),
        ("groups", catalogue.GROUP_PRIORS),
        ("correlation", catalogue.CORRELATION_PRIORS),
    ],
    ids=["intercept", "noise", "groups", "correlation"],
)
def test_the_type_in_a_signature_admits_each_prior_that_the_option_takes(name, classes):
    hints = [keywords(call)[name].annotation for call in CALLS if name in keywords(call)]
    assert hints
    assert all(issubclass(each, hint) for hint in hints for each in classes)


@pytest.mark.parametrize(
    ("group", "settings"),
    [
        (options.ESTIMATE, RunOptions),
        (options.SAMPLE, FitOptions),
        (options.SUBSETS, SearchOptions),
        (options.READ, ReadOptions),
    ],
)
def test_each_option_reaches_a_setting_with_the_same_default(group, settings):
    defaults = {field.name: field.default for field in dataclasses.fields(settings)}
    for option in group:
        assert defaults[option.name] == option.default or (defaults[option.name], option.default) == ((), None)


def test_the_settings_behind_a_checkpoints_keys_are_as_released():
    released = {"target_se": 0.05, "max_seconds": None, "method": "auto", "verify": False, "block_size": None}
    released |= {"seed": 1, "stream": "", "rough": False}
    assert dataclasses.asdict(RunOptions(1)).items() >= released.items()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_describes_every_argument_and_what_is_returned(name):
    function = getattr(chibhs, name)
    arguments, returned = inspect.getdoc(function).split("\nArgs:\n")[1].split("\n\nReturns:\n")
    described = re.findall(r"^    (\w+): \S", arguments, re.MULTILINE)
    assert sorted(set(described) - UNLISTED) == sorted(inspect.signature(function).parameters)
    assert len(described) == len(set(described))
    assert returned.strip()


@pytest.mark.parametrize("call", ANALYSES)
def test_the_commands_help_and_pythons_say_the_same(run, call):
    def squeezed(text):
        return "".join(text.split())

    printed, docstring = squeezed(run(call, "--help").out), squeezed(getattr(chibhs, call).__doc__)
    for option in options_of(call):
        assert squeezed(option.help) in printed
        assert squeezed(option.help) in docstring


@pytest.mark.parametrize("call", ANALYSES)
def test_a_default_written_as_a_flag_is_the_default(call):
    for option in options_of(call):
        flag = option.name.replace("_", "-")
        if isinstance(option.default, bool):
            written = [f"--{flag}" if option.default else f"--no-{flag}"]
        elif option.default:
            written = [f"--{flag}", str(option.default)]
        else:
            continue
        assert parse([call, "data.csv", "y ~ x", *written]).options == {option.name: option.default}


def test_the_manual_has_a_row_for_every_option():
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text("utf-8")
    rows = [line.split("|") for line in page.split("## Options")[1].split("\n## ")[0].splitlines() if line[:3] == "| `"]
    listed = {name for row in rows for name in re.findall(r"`(\w+)`", row[1])}
    assert listed == {name for call in ANALYSES for option in options_of(call) for name in option.spellings}


@pytest.mark.parametrize("call", CALLS)
def test_an_option_of_another_call_is_refused_with_its_owner(data, call):
    def spellings(of):
        return {name for option in options_of(of) for name in option.spellings}

    for other in CALLS:
        for name in spellings(other) - spellings(call):
            with pytest.raises(chibhs.ModelError, match=rf"{name} is an option of .*{other}.*, not of {call}\."):
                invoke(call, data, **{name: None})


@pytest.mark.parametrize(
    ("call", "given", "message"),
    [
        ("evidence", {"X": np.ones((3, 1))}, "formula or X, not both"),
        ("fit", {"y": [1, 2, 3]}, "data or y, not both"),
        ("compare", {"formulas": ["y ~ 1"]}, "formula or formulas, not both"),
        ("search", {"scheduler": "a", "client": "b"}, "scheduler or client, not both"),
        ("compare", {"likelihood": "gaussian", "likelihoods": ["laplace"]}, "likelihood or likelihoods, not both"),
        ("read_table", {"encodng": "utf-8"}, "Did you mean 'encoding'"),
    ],
)
def test_a_name_that_clashes_or_is_misspelt_is_refused(data, call, given, message):
    with pytest.raises(chibhs.ModelError, match=message):
        invoke(call, data, **given)


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_a_value_of_the_wrong_type_is_refused_by_every_option(data, call):
    for option in options_of(call):
        for value in (object(), 1j, np.nan, b"text", [[None]], {1: None}, np.full((2, 2), np.nan), np.array(np.nan)):
            with pytest.raises(chibhs.ChibhsError):
                invoke(call, data, **{option.name: value})


def test_numpy_values_serve_as_options(data):
    given = {"draws": np.int64(400), "thin": np.int32(2), "sampler": np.str_("paper"), "sensitivity": np.False_}
    post = chibhs.fit("y ~ bmi", data, prior="g", seed=np.uint8(1), **given)
    assert post.command == (
        "chibhs.fit('y ~ bmi', data, prior='g', seed=1, draws=400, thin=2, sampler='paper', sensitivity=False)"
    )


def test_the_recorded_call_names_arrays_and_leaves_out_where_it_ran(data):
    table = chibhs.compare(
        formulas=("y ~ bmi", "y ~ 1"), data=data, priors=[chibhs.G(g=5)], offset=data["bp"], jobs=1, seed=2
    )
    assert table.command == "chibhs.compare(['y ~ bmi', 'y ~ 1'], data, priors=['g(g=5)'], offset=offset, seed=2)"
    found = chibhs.evidence(data[["bmi"]], data["y"], prior="g", offset=1.5, seed=2)
    assert found.command == "chibhs.evidence(X, y, prior='g', offset=1.5, seed=2)"


def test_a_call_built_on_another_has_its_own_help_command_and_single_warning(data, monkeypatch):
    monkeypatch.setitem(CALLS, "glance", {"run": options.RUN[:1]})

    @public_call
    def glance(formula, data, *, seed=None):
        """A fit that is too short.

        Args:
            formula: one.

        Returns:
            A Fit.
        """
        return inspect.unwrap(chibhs.fit)(formula, data, draws=16, seed=seed)

    with pytest.warns(chibhs.UnreliableWarning) as heard:
        assert glance("y ~ bmi + s5", data, seed=1).command == "chibhs.glance('y ~ bmi + s5', data, seed=1)"
    assert len(heard) == 1
    assert "    seed: fixes the random numbers" in glance.__doc__
