"""The command that a result records gives it again, in Python and in each shell. Windows is simulated."""

import errno
import io
import os
import re
import shlex
import sys
from pathlib import Path

import pytest

import chibhs
from chibhs.cli import main
from chibhs.cli.quoting import shell_line
from tests.interface.test_saved_predictions import DATA
from tests.reports.views import page

pytestmark = pytest.mark.filterwarnings("ignore::chibhs.UnreliableWarning")
MIXED = {"weights": "1 / w^2", "groups": chibhs.HalfCauchy(0.5), "term_priors": {"z": chibhs.Cauchy(0.3), "f": "flat"}}
FLAGS = ["--weights", "1 / w^2", "--groups", "half_cauchy(scale=0.5)", "--term-prior", "z=cauchy(scale=0.3)"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "formula", "options"),
    [
        ("evidence", "y ~ z + f + (1 | g) where z > 0", MIXED),
        ("compare", ["y ~ z", "y ~ z + x"], {"prior": "g", "weights": DATA.w, "term_prior": ["z=flat"]}),
        ("fit", "vote ~ x", {"likelihood": "logistic", "success": "no", "draws": 40}),
        ("fit", "flag ~ x", {"likelihood": "probit", "success": False, "draws": 40}),
        ("ttest", "y ~ f", {"mu": -0.25, "scale": 1 / 3, "alternative": "less"}),
        ("anova", "y ~ z + f + h + (1 | g)", MIXED | {"prior": chibhs.JZS(fixed=1), "always": ["z"]}),
    ],
)
def test_the_recorded_call_gives_the_result_again(call, formula, options):
    first = getattr(chibhs, call)(formula, DATA, jobs=1, **options)
    again = eval(first.command, {"chibhs": chibhs, "data": DATA, "weights": DATA.w})
    assert again.to_dict() == first.to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["evidence", "y ~ z + (1 | g)", *FLAGS],
        ["fit", "vote ~ x", "--likelihood", "logistic", "--success", "no", "--draws", "40"],
        ["ttest", "I(y - z) ~ 1", "--mu", "-0.5", "--alternative", "greater"],
        ["anova", "y ~ z + f + (1 | g)", *FLAGS],
    ],
)
def test_the_recorded_command_gives_the_result_again(run, words):
    DATA.to_csv("my data.csv", index=False)
    first = run(words[0], "my data.csv", *words[1:], "--json", "--out", "saved.json").json()
    assert run(*shlex.split(chibhs.load("saved.json").command)[1:]).json() == first


def test_the_page_states_every_option_of_the_model():
    text = page(chibhs.evidence("y ~ z + f + (1 | g)", DATA, method="qmc", seed=1, **MIXED)._record)
    for stated in ("Weights 1 / w^2", "scales half_cauchy(scale=0.5)", "z=cauchy(scale=0.3); f=flat", "quasi-Monte"):
        assert stated in text
    assert "Success no" in page(chibhs.fit("vote ~ 1", DATA, likelihood="logistic", success="no", draws=40)._record)


def through_cmd(line):
    """cmd.exe acts on its signs outside quotes and on %NAME% anywhere. Then the C runtime splits the line."""
    assert not re.search(r"%\w+%", line)
    pieces = line.split('"')
    assert not any(re.search(r"[&|<>()]", piece) for piece in pieces[::2])
    pieces[::2] = [re.sub(r"\^(.)", r"\1", piece) for piece in pieces[::2]]
    words, is_quoted, rest = [""], False, '"'.join(pieces)
    while rest:
        if found := re.match(r'(\\*)"', rest):
            pairs, odd = divmod(len(found[1]), 2)
            doubled = not odd and is_quoted and rest[found.end() :].startswith('"')
            words[-1] += "\\" * pairs + '"' * (odd or doubled)
            is_quoted, rest = is_quoted ^ (not odd and not doubled), rest[found.end() + doubled :]
        elif rest[0] == " " and not is_quoted:
            words, rest = [*words, ""], rest[1:]
        else:
            words[-1], rest = words[-1] + rest[0], rest[1:]
    return words


def through_powershell(line):
    """Single quotes are literal, and double ones are if they hold no $ or backtick."""
    tokens = re.findall(r"""'(?:''|[^'])*'|"[^"$`]*"|[\w./\\:-]+""", line)
    assert " ".join(tokens) == line
    return [token[1:-1].replace("''", "'") if token[0] == "'" else token.strip('"') for token in tokens]


WORDS = [
    *("chibhs", "--seed", "-0.5", "0.2,0.8", "", r"C:\My data\a.csv", r"C:\a.csv", "C:\\my dir\\", "@x", "a;b"),
    *("y ~ x^2 + (1 | g) where x > 0", "I(a == 'b' & !c) ~ 1", 'I(a == "b|c") ~ `it\'s $5`', "y ~ a %in% b + x %% 2"),
    *("%PATH%", '%"', 'a\\"b\\%'),
]


@pytest.mark.parametrize(("prompt", "split"), [("$P$G", through_cmd), (None, through_powershell)])
def test_each_shell_of_windows_reads_the_same_words(prompt, split, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(os, "environ", {"PROMPT": prompt} if prompt else {})
    assert split(shell_line(WORDS)) == WORDS


def test_the_page_has_the_command_for_windows(run, monkeypatch):
    monkeypatch.setattr("chibhs.cli.quoting.sys", type("Windows", (), {"platform": "win32"}))
    run("evidence", "example:diabetes", "y ~ bmi + s5", "--prior", "g", "--out", "a.json", "--seed", "1")
    assert (
        chibhs.load("a.json").command
        == 'chibhs evidence example:diabetes "y ~ bmi + s5" --prior g --out a.json --seed 1'
    )


class ClosedOnWindows(io.RawIOBase):
    def writable(self):
        return True

    def write(self, data):
        raise OSError(errno.EINVAL, "Invalid argument")

    def fileno(self):
        return -1


@pytest.mark.parametrize(
    "words",
    [
        ["evidence", "example:diabetes", "y ~ bmi", "--prior", "g", "--out", "a.json"],
        ["predict", str(Path(__file__).parents[1] / "fixtures" / "saved" / "compare-2.json"), "example:diabetes"],
        ["--help"],
    ],
)
@pytest.mark.parametrize("platform", ["win32", "linux"])
def test_a_closed_pipe_on_windows_gives_no_traceback(words, platform, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    raw, silenced = ClosedOnWindows(), []
    with monkeypatch.context() as patch:
        patch.setattr("chibhs.cli.streams.sys", streams := type("System", (), {"platform": platform}))
        streams.stdout = streams.stderr = stdout = io.TextIOWrapper(io.BufferedWriter(raw))
        patch.setattr(sys, "stdout", stdout)
        patch.setattr(sys, "stderr", stdout)
        patch.setattr(os, "dup2", lambda null, stream: (os.close(null), silenced.append(stream)))
        assert (main(words), set(silenced)) == (141 if platform == "win32" else 2, {-1})
    raw.write = len
    assert Path("a.json").exists() == ("--out" in words)
