"""Work that cannot fit in `max_seconds` is refused before it starts, and a long job says so."""

import logging

import numpy as np
import pandas as pd
import pytest

import chibhs
from chibhs.cli import main
from chibhs.data import build

CALLS = ["evidence", "compare", "search", "sensitivity"]


class BuildingBeganError(Exception):
    pass


@pytest.fixture
def no_building(monkeypatch):
    def refuse(*arguments):
        raise BuildingBeganError

    monkeypatch.setattr(build, "fit_terms", refuse)


def numbers(n, p):
    values = np.random.default_rng(0).standard_normal((n, p + 1))
    return pd.DataFrame(values, columns=["y", *(f"x{j}" for j in range(p))])


def many_levels():
    return numbers(10_000, 1).assign(site=[f"s{row % 5000}" for row in range(10_000)])


@pytest.mark.parametrize("call", CALLS)
def test_a_huge_factor_is_refused_by_name(call, no_building):
    with pytest.raises(chibhs.LimitError, match=r"4,999 of them for 'site'.*max_seconds leaves 5\..*fewer levels"):
        getattr(chibhs, call)("y ~ x0 + site", many_levels(), max_seconds=5)


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_very_many_interactions_are_refused(call, no_building):
    with pytest.raises(chibhs.LimitError, match=r"in 20,875 terms.*fewer terms or interactions"):
        getattr(chibhs, call)("y ~ .^3", numbers(100, 50), max_seconds=5)


def test_the_first_sweeps_count_as_set_up_unless_there_is_an_exact_form(no_building):
    data = numbers(1200, 1000)
    X, y = data.drop(columns="y").to_numpy(), data["y"].to_numpy()
    with pytest.raises(chibhs.LimitError, match="1,200 rows and 1,000 columns"):
        chibhs.evidence(X, y, max_seconds=5)
    for options in ({"max_seconds": 5, "prior": "ridge"}, {"max_seconds": 100}):
        with pytest.raises(BuildingBeganError):
            chibhs.evidence(X, y, **options)


def test_the_search_for_separation_counts_as_set_up(no_building):
    data = numbers(3000, 300).assign(y=np.arange(3000) % 2)
    with pytest.raises(chibhs.LimitError, match="max_seconds"):
        chibhs.evidence("y ~ .", data, likelihood="logistic", intercept="flat", max_seconds=10)
    with pytest.raises(BuildingBeganError):
        chibhs.evidence("y ~ .", data, likelihood="logistic", max_seconds=10)


def test_in_a_table_only_the_large_model_fails():
    table = chibhs.compare(["y ~ x0", "y ~ ."], numbers(800, 700), max_seconds=2, seed=1, jobs=1)
    small, large = table.to_dict()["models"]
    assert small["reliable"]
    assert "max_seconds leaves 2" in large["failure"]


@pytest.mark.parametrize("call", [*CALLS, "fit"])
def test_a_long_job_says_so_before_its_design_is_built(call, no_building, caplog):
    with pytest.raises(BuildingBeganError):
        getattr(chibhs, call)("y ~ x0 + site", many_levels())
    (record,) = caplog.records
    assert (record.name, record.levelno) == ("chibhs", logging.WARNING)
    assert "planned to take about" in record.getMessage()


def test_a_table_of_many_short_estimates_says_so_before_the_first(caplog):
    def stop(fraction):
        raise BuildingBeganError

    with pytest.raises(BuildingBeganError):
        chibhs.sensitivity("y ~ .", numbers(50, 3), target_se=0.002, progress=stop, jobs=1)
    assert len(caplog.records) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::chibhs.UnreliableWarning")
def test_short_and_limited_jobs_say_nothing(caplog):
    data = numbers(50, 3)
    chibhs.fit("y ~ .", data, seed=1)
    chibhs.search("y ~ .", data, seed=1, jobs=1)
    chibhs.evidence("y ~ .", data, target_se=1e-5, max_seconds=0.5, seed=1)
    assert not caplog.records


def test_the_command_refuses_with_its_usual_status(tmp_path, capsys, no_building):
    many_levels().to_csv(tmp_path / "sites.csv", index=False)
    assert main(["evidence", str(tmp_path / "sites.csv"), "y ~ site", "--max-seconds", "5"]) == 2
    assert "'site'" in capsys.readouterr().err
