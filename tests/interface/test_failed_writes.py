"""Each output is tried, whichever of them fails."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import chibhs
from chibhs.api.results.evidence import Evidence

QUICK = ["evidence", "example:diabetes", "y ~ bmi", "--prior", "g"]
PREDICT = ["predict", Path(__file__).parents[1] / "fixtures" / "saved" / "compare-2.json", "example:diabetes"]
needs_full_device = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")


def test_the_other_files_are_written_and_each_failure_is_named(run, monkeypatch):
    replace = Path.replace

    def fill_the_disk(draft, target):
        if target.suffix in (".json", ".md"):
            raise OSError(28, "No space left on device")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", fill_the_disk)
    done = run(*QUICK, "--out", "a.json", "--out", "a.csv", "--out", "a.md", "--report", "a.html")
    assert (done.status, sorted(os.listdir())) == (2, ["a.csv", "a.html"])
    assert "y ~ bmi" in done.out
    assert done.err.splitlines() == [
        f"chibhs: error: Cannot write {name!r}: No space left on device." for name in ("a.json", "a.md")
    ]


def test_a_defect_in_one_output_is_raised_once_the_others_are_written(run, monkeypatch):
    monkeypatch.setattr(Evidence, "to_markdown", lambda self: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(*QUICK, "--out", "a.md", "--out", "a.csv")
    assert os.listdir() == ["a.csv"]


def command(words, **streams):
    return subprocess.run([sys.executable, "-m", "chibhs", *words], text=True, **streams)


@pytest.mark.slow
@needs_full_device
@pytest.mark.parametrize("words", [QUICK, PREDICT, ["--help"]])
def test_a_full_standard_output_gets_a_message(words, tmp_path):
    out = ["--out", tmp_path / "a.json"] if words is QUICK else []
    with open("/dev/full", "w") as full:
        done = command([*words, *out], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 2
    assert done.stderr == "chibhs: error: Cannot write to standard output: No space left on device.\n"
    assert not out or chibhs.load(out[1]).method == "exact"


@pytest.mark.slow
@needs_full_device
def test_files_are_written_though_both_streams_are_full(tmp_path):
    with open("/dev/full", "w") as full:
        done = command([*QUICK, "--out", tmp_path / "a.json"], stdout=full, stderr=full)
    assert (done.returncode, chibhs.load(tmp_path / "a.json").method) == (2, "exact")
