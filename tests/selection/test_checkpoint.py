import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from chibhs.data.build import build_designs
from chibhs.errors import DataError
from chibhs.estimators.options import RunOptions
from chibhs.model.build import build_model
from chibhs.selection.compare import compare_models
from chibhs.selection.running import checkpoint
from chibhs.selection.running.checkpoint import SEED_FILE, checkpoint_seed
from chibhs.selection.running.runner import Execution, Runner, Task
from tests.selection.support import QUICK, data, entries, models

VERSION_1 = Path(__file__).parent / "checkpoint_v1"


def run(folder, model, options=QUICK, terms=None):
    with Runner([model], Execution(checkpoint=folder)) as runner:
        (outcome,) = runner.run([Task(0, options, terms)])
    return outcome, runner


def version_1_model():
    """Unstandardised whole numbers, so that the key is the same on every machine."""
    frame = pd.DataFrame({"y": [1, 3, 2, 6, 5, 9], "a": [0, 1, 2, 3, 4, 5], "b": [1, 0, 0, 1, 0, 1]})
    return build_model(build_designs(["y ~ a + b"], frame, standardize="none")[0])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_version_1_checkpoint_opens_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "REVISION", 1)
    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    options = RunOptions(checkpoint_seed(folder, None), verify=True)
    stored = sorted(json.loads(path.read_text())["content"]["estimate"]["log_evidence"] for path in entries(folder))
    found = [run(folder, version_1_model(), options, terms) for terms in (None, (0,))]
    assert [(runner.resumed, runner.notes) for _, runner in found] == [(1, ())] * 2
    assert sorted(outcome.estimate.log_evidence for outcome, _ in found) == stored
    assert all(o.estimate.ordinates and o.estimate.verification.diagnostics for o, _ in found)


def test_sampled_entries_of_the_first_revision_are_kept_but_estimated_again_once(tmp_path):
    folder, model = shutil.copytree(VERSION_1, tmp_path / "copy"), version_1_model()
    options = RunOptions(checkpoint_seed(folder, None), verify=True)
    first, runner = run(folder, model, options, (0,))
    assert runner.resumed == 0
    assert first == run(None, model, options, (0,))[0]
    (note,) = runner.notes
    assert "1 sampled entry" in note
    assert contents(VERSION_1).items() < contents(folder).items()
    second, runner = run(folder, model, options, (0,))
    assert (second, runner.resumed, runner.notes) == (first, 1, ())


@pytest.mark.parametrize("earlier", [1, 2])
@pytest.mark.parametrize(
    ("prior", "options", "is_reused"),
    [
        ("g", QUICK, True),
        ("ridge", replace(QUICK, method="exact"), True),
        ("ridge", replace(QUICK, method="exact", verify=True), False),
        ("horseshoe", QUICK, False),
    ],
)
def test_a_new_revision_reuses_only_what_is_wholly_exact(tmp_path, monkeypatch, earlier, prior, options, is_reused):
    (model,) = models(["y ~ a"], prior)
    monkeypatch.setattr(checkpoint, "REVISION", earlier)
    assert run(tmp_path, model, options)[0].estimate
    before = contents(tmp_path)
    monkeypatch.setattr(checkpoint, "REVISION", 3)
    _, runner = run(tmp_path, model, options)
    assert (runner.resumed, len(runner.notes)) == ((1, 0) if is_reused else (0, 1))
    assert before.items() <= contents(tmp_path).items()
    revisions = {json.loads(path.read_text())["content"]["revision"] for path in entries(tmp_path)}
    assert revisions == ({earlier} if is_reused else {earlier, 3})


def test_every_option_of_a_model_is_part_of_its_key():
    frame = data().assign(
        w=1.0, g=lambda rows: rows.index % 4, v=lambda rows: rows.y.gt(0).map({True: "u", False: "d"})
    )
    frame.loc[0, "w"] = 2.0

    def key(formula="y ~ a + (1 | g)", table=frame, weights=None, success=None, **options):
        (design,) = build_designs([formula], table, weights=weights, success=success)
        return checkpoint.task_key(checkpoint.fingerprint(build_model(design, **options)), Task(0, QUICK))

    keys = [
        key(),
        key("y ~ a"),
        key("y ~ a + (a || g)"),
        key(table=frame.assign(g=frame.index // 2 % 4)),
        key(groups="half_cauchy(scale=2)"),
        key(weights="w"),
        key(weights=frame.w.to_numpy()),
        key(weights=frame.w.to_numpy() ** 2),
        key(term_priors={"a": "flat"}),
        key(term_priors={"a": "normal(sd=1)"}),
        key(term_priors={"a": "normal(sd=2)"}),
        key("y ~ a + (1 | g) where a > 0"),
        key("y ~ a + (1 | g) where a < 0"),
        key("v ~ a", likelihood="logistic", success="u"),
        key("v ~ a", likelihood="logistic", success="d"),
    ]
    assert len(set(keys)) == len(keys)
    assert key("v ~ a", likelihood="logistic") == keys[-2]


def test_a_resumed_estimate_is_the_same_in_every_field(tmp_path):
    (model,) = models(["y ~ a + b"])
    (first, _), (second, runner) = run(tmp_path, model), run(tmp_path, model)
    assert runner.resumed == 1
    assert second == first


def test_any_change_of_data_model_or_settings_is_estimated_afresh(tmp_path):
    (model,) = models(["y ~ a + b"], "ridge")
    run(tmp_path, model)
    edited = [data(), data()]
    edited[0].loc[7, "y"] += 1e-9
    edited[1].loc[7, "b"] += 1e-9
    changed = [
        *((models(["y ~ a + b"], "ridge", frame)[0], QUICK, None) for frame in edited),
        (models(["y ~ a + b"], "ridge(scale=2)")[0], QUICK, None),
        (model, QUICK, (0,)),
        (model, QUICK, ()),
        *(
            (model, replace(QUICK, **change), None)
            for change in (
                {"seed": 2},
                {"target_se": 0.1},
                {"method": "exact"},
                {"stream": "x"},
                {"rough": True},
            )
        ),
    ]
    assert [run(tmp_path, *job)[1].resumed for job in changed] == [0] * len(changed)
    assert run(tmp_path, models(["y~a+b"], "ridge")[0])[1].resumed == 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:50],
        lambda text: "",
        lambda text: "[]",
        lambda text: "\0" * len(text),
        lambda text: text.replace('"log_evidence": -', '"log_evidence": -1'),
        lambda text: text.replace('"se": 0.0', '"se": NaN'),
        lambda text: entries(VERSION_1)[0].read_text(),
    ],
)
def test_a_damaged_entry_is_estimated_again_with_a_note(tmp_path, damage):
    listed, execution = models(["y ~ a", "y ~ b"], "g"), Execution(checkpoint=tmp_path)
    whole = compare_models(listed, QUICK, execution)
    path = entries(tmp_path)[0]
    path.write_text(damage(path.read_text()))
    mended = compare_models(listed, QUICK, execution)
    assert mended.rows == whole.rows
    assert "1 damaged entry" in mended.notes[0]
    assert compare_models(listed, QUICK, execution) == whole


@pytest.mark.parametrize("which", ["entry", "seed"])
def test_a_newer_format_is_refused_and_left_alone(tmp_path, which):
    (model,) = models(["y ~ a"], "g")
    run(tmp_path, model)
    path = entries(tmp_path)[0] if which == "entry" else tmp_path / SEED_FILE
    path.write_text('{"format_version": 2}')
    with pytest.raises(DataError, match=r"format version 2.*Upgrade"):
        run(tmp_path, model)
    assert path.read_text() == '{"format_version": 2}'


def test_failures_and_estimates_cut_short_are_not_stored(tmp_path):
    (model,) = models(["y ~ a + b"])
    assert run(tmp_path, model, replace(QUICK, method="exact"))[0].failure
    assert run(tmp_path, model, replace(QUICK, target_se=1e-5, max_seconds=0.02))[0].estimate.se > 1e-5
    assert entries(tmp_path) == []
    run(tmp_path, model, replace(QUICK, max_seconds=1000))
    assert len(entries(tmp_path)) == 1


def test_a_rerun_without_a_seed_gets_the_first_seed(tmp_path):
    folder = tmp_path / "new" / "folder"
    seed = checkpoint_seed(folder, None)
    assert checkpoint_seed(folder, seed + 1) == seed + 1
    assert checkpoint_seed(folder, None) == seed
    run(folder, models(["y ~ a"], "g")[0], RunOptions(seed))
    (folder / SEED_FILE).write_text("{")
    assert checkpoint_seed(folder, None) == seed


def test_two_runs_that_start_together_on_a_new_folder_take_one_seed(tmp_path, monkeypatch):
    both_have_looked, write = threading.Barrier(2, timeout=60), checkpoint.write_atomically

    def write_together(*arguments, **options):
        both_have_looked.wait()
        write(*arguments, **options)

    monkeypatch.setattr(checkpoint, "write_atomically", write_together)
    with ThreadPoolExecutor(2) as threads:
        seeds = set(threads.map(checkpoint_seed, [tmp_path] * 2, [None] * 2))
    assert seeds == {checkpoint_seed(tmp_path, None)}
    assert list(contents(tmp_path)) == [SEED_FILE]


def test_a_file_system_without_links_keeps_its_seed(tmp_path, monkeypatch):
    def refuse(source, target):
        raise PermissionError

    monkeypatch.setattr("os.link", refuse)
    assert checkpoint_seed(tmp_path, None) == checkpoint_seed(tmp_path, None)


def test_a_file_is_not_a_checkpoint_folder(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(DataError, match="it is a file"):
        checkpoint_seed(tmp_path / "file", 1)


def test_a_folder_that_vanishes_costs_no_result(tmp_path):
    with Runner(models(["y ~ a"], "g"), Execution(checkpoint=tmp_path / "gone")) as runner:
        (tmp_path / "gone").rmdir()
        assert runner.run([Task(0, QUICK)])[0].estimate
    assert "checkpoint is incomplete" in runner.notes[0]
