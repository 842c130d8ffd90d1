import errno
import itertools
import os
import pickle
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file

from unfolded_isac.network.checkpoint import load_network
from unfolded_isac.training.data import Data
from unfolded_isac.training.state import load_state, saved_states

FIXTURE = Path(__file__).parents[1] / "fixtures" / "resume_v1"

# Dies with no chance to tidy up, while the state of step 4 is half written.
KILLED_WHILE_WRITING = """
import os, pathlib, signal
from unfolded_isac import cli

write = pathlib.Path.write_bytes

def write_or_die(path, content):
    if "resume-000000004" not in path.name:
        return write(path, content)
    write(path, content[: len(content) // 2])
    os.kill(os.getpid(), signal.SIGKILL)

pathlib.Path.write_bytes = write_or_die
cli.train()
"""


@pytest.fixture(scope="module")
def unbroken(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run(folder)
    return folder


def assert_same_run(folder, other):
    ours, theirs = load_state(folder), load_state(other)
    torch.testing.assert_close(ours.moments, theirs.moments, rtol=0, atol=0)
    torch.testing.assert_close(load_network(folder).state_dict(), load_network(other).state_dict(), rtol=0, atol=0)
    assert (ours.step, ours.before, ours.latest) == (theirs.step, theirs.before, theirs.latest)


def spoil(monkeypatch, steps):
    """Put a NaN in the batches of `steps`."""
    draw = Data.draw

    def spoilt(self, step, rank):
        batch, start = draw(self, step, rank)
        return (replace(batch, channels=batch.channels * torch.nan) if step in steps else batch), start

    monkeypatch.setattr(Data, "draw", spoilt)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(run, resume, tiny, tmp_path):
    changes = ["trainer.steps=6", "data.mixture=true", "data.hfro_share=0.4", "data.matched_filter_share=0.4"]
    killed = tmp_path / "killed"
    arguments = [sys.executable, "-c", KILLED_WHILE_WRITING, *tiny, *changes, f"output='{killed}'"]
    assert subprocess.run(arguments, capture_output=True, timeout=600).returncode == -signal.SIGKILL
    assert load_state(killed).step == 2
    assert list(killed.glob(".*partial*"))

    resume(killed)
    run(tmp_path / "unbroken", *changes)
    assert_same_run(killed, tmp_path / "unbroken")
    assert not list(killed.glob(".*partial*"))


@pytest.mark.parametrize("failing", range(9))  # three files that describe the run, then two at each of three saves
def test_a_full_disk_at_any_write_loses_nothing(run, unbroken, tmp_path, monkeypatch, failing):
    writes = itertools.count()

    def fsync(_):
        if next(writes) == failing:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match=r"^could not write .*: No space left on device"):
        run(tmp_path)
    if failing > 4:
        assert load_state(tmp_path).step == (0 if failing < 7 else 2)
        load_network(tmp_path)
    run(tmp_path)
    assert_same_run(tmp_path, unbroken)


def test_a_full_disk_under_tensorboard_names_the_file(run, tmp_path, monkeypatch):
    def write(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("unfolded_isac.training.events.RecordWriter.write", write)
    with pytest.raises(OSError, match=r"^could not write .*tfevents.*: No space left on device"):
        run(tmp_path)
    assert load_state(tmp_path).step == 0


@pytest.mark.parametrize("kept", [0, 0.01, 0.999])
def test_a_truncated_state_is_reported_and_the_one_before_it_resumes(resume, unbroken, tmp_path, kept):
    shutil.copytree(unbroken, tmp_path, dirs_exist_ok=True)
    earlier, newest = saved_states(tmp_path)
    os.truncate(newest, int(kept * newest.stat().st_size))
    with pytest.raises(ValueError, match=f"{newest.name} is truncated .* continue from {earlier.name}$"):
        resume(tmp_path)
    newest.unlink()
    resume(tmp_path)
    assert_same_run(tmp_path, unbroken)


def test_sigterm_stops_with_an_error_and_the_run_resumes(run, resume, unbroken, tmp_path, monkeypatch):
    draw, handler = Data.draw, signal.getsignal(signal.SIGTERM)

    def terminated(self, step, rank):
        if step == 2:
            signal.raise_signal(signal.SIGTERM)
        return draw(self, step, rank)

    with monkeypatch.context() as patch:
        patch.setattr(Data, "draw", terminated)
        with pytest.raises(InterruptedError, match="terminated at step 3"):
            run(tmp_path)
    assert signal.getsignal(signal.SIGTERM) == handler
    resume(tmp_path)
    assert_same_run(tmp_path, unbroken)


def test_under_submitit_sigterm_leaves_the_run_going(run, unbroken, tmp_path, monkeypatch):
    draw, handler = Data.draw, signal.getsignal(signal.SIGTERM)

    def preempted(self, step, rank):
        signal.raise_signal(signal.SIGTERM)
        return draw(self, step, rank)

    monkeypatch.setenv("SUBMITIT_EXECUTOR", "slurm")
    monkeypatch.setattr(Data, "draw", preempted)
    run(tmp_path)
    assert signal.getsignal(signal.SIGTERM) == handler
    assert_same_run(tmp_path, unbroken)


def test_a_pickle_is_never_run(run, resume, tmp_path):
    class Marks:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    path = tmp_path / "resume-000000001.safetensors"
    path.write_bytes(pickle.dumps(Marks()))
    with pytest.raises(ValueError, match="truncated or damaged"):
        resume(tmp_path)
    with pytest.raises(ValueError, match="not a weights file"):
        run(tmp_path / "new", f"init='{path}'")
    assert not (tmp_path / "ran").exists()


def test_version_1_of_the_state_resumes(resume, tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    saved, finished = load_state(tmp_path), resume(tmp_path)
    assert (saved.step, finished.step, finished.before) == (2, 4, saved.before)
    assert max(value for name, value in finished.moments.items() if name.endswith(":step")) == 4


def test_a_later_version_of_the_state_is_refused(tmp_path):
    save_file({}, tmp_path / "resume-000000001.safetensors", {"format": "unfolded-isac-resume", "version": "2"})
    with pytest.raises(ValueError, match="not in version 1"):
        load_state(tmp_path)


def test_a_folder_with_a_run_in_it_takes_no_other_settings(run, resume, unbroken):
    files = {path: path.read_bytes() for path in unbroken.glob("*.*")}
    with pytest.raises(ValueError, match=r"^seed: the run in .* has 0, not 1"):
        run(unbroken, "seed=1")
    with pytest.raises(ValueError, match=r"^trainer\.steps: the run in .* has 4, not 9"):
        resume(unbroken, "trainer.steps=9")
    assert resume(unbroken, "trainer.progress=true").step == 4
    assert files == {path: path.read_bytes() for path in unbroken.glob("*.*")}


def test_non_finite_batches_are_skipped_and_counted(run, tmp_path, monkeypatch):
    spoil(monkeypatch, {0, 2, 3})
    state = run(tmp_path, "trainer.steps=5", "trainer.max_skipped=3", "data.matched_filter_share=0")
    assert (state.step, state.skipped, state.skipped_in_a_row) == (5, 3, 0)
    assert {float(value) for name, value in state.moments.items() if name.endswith(":step")} == {2}
    assert all(value.isfinite().all() for value in (state.weights | state.moments).values())


def test_a_run_of_non_finite_batches_stops_training_with_the_cause(run, unbroken, tmp_path, monkeypatch):
    spoil(monkeypatch, {2, 3})
    with pytest.raises(FloatingPointError, match=r"step 4: 2 batches in a row .*K=3, N=8.* the objective \(secrecy"):
        run(tmp_path, "trainer.max_skipped=2")
    assert load_state(tmp_path).step == 2
    load_network(tmp_path)
