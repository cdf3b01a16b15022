import json
from typing import NamedTuple

import pytest

import chibhs
from chibhs.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not strict JSON"))


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, in an empty folder and 80 columns."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def data():
    return chibhs.example("diabetes")


@pytest.fixture(scope="session")
def results(data):
    """One small result of each kind."""
    run = {"seed": 1, "target_se": 0.2}
    formulas = ["y ~ bmi + s5", "y ~ bmi + s5 + s4"]
    return {
        "evidence": chibhs.evidence("y ~ bmi + s5", data, verify=True, **run),
        "compare": chibhs.compare(formulas, data, priors=["ridge", "lasso"], jobs=1, **run),
        "search": chibhs.search("y ~ age + bmi + s4 + s6", data, priors=["g", "hyper_g"], always="age", **run),
        "fit": chibhs.fit("y ~ bmi + s5", data, draws=1000, seed=1),
        "sensitivity": chibhs.sensitivity(formulas, data, prior="ridge", multipliers=[0.1, 1, 10], **run),
    }


@pytest.fixture(params=["evidence", "compare", "search", "fit", "sensitivity"])
def result(request, results):
    return results[request.param]
