"""Killed runs, full disks, and damaged, foreign or old files."""

import errno
import io
import json
import os
import random
import shutil
import signal
import time

import pytest
import torch
from support import ROOT, SMALL, forking, keys, result_of, skip_action_maps

from aoitorch.agents.loop import Trainer
from aoitorch.api import InputError, TrainConfig, evaluate, export, open_run, resume, train
from aoitorch.evaluation.simulation import assess
from aoitorch.model.tensors import CPU
from aoitorch.runs.store import load_record

CONFIG = TrainConfig.parse(
    keys(f"{SMALL} scheme=oma train.slots=900 train.checkpoint_seconds=0.01")
)
FORMAT_1 = ROOT / "tests/fixtures/format_1"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    train(CONFIG, folder)
    return folder


def train_without_maps(folder):
    skip_action_maps()
    train(CONFIG, folder)


def start_training(folder):
    """A child process that has just written a checkpoint, or has finished."""
    checkpoint = folder / "checkpoint.pt"

    def version():
        return checkpoint.stat().st_mtime_ns if checkpoint.exists() else None

    before, child = version(), forking().Process(target=train_without_maps, args=(folder,))
    child.start()
    while version() == before and child.is_alive():
        time.sleep(0.002)
    return child


@posix_only
def test_twenty_kills_change_nothing(unbroken, tmp_path):
    delays, steps = random.Random(0), set()
    for _ in range(20):
        child = start_training(tmp_path)
        time.sleep(delays.uniform(0, 0.03))
        child.kill()
        child.join()
        steps.add(load_record(tmp_path / "checkpoint.pt", "checkpoint")["step_count"])
    assert len(steps) > 2
    resume(tmp_path)
    assert result_of(tmp_path) == result_of(unbroken)


@posix_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_checkpoint_to_resume(number, unbroken, tmp_path, monkeypatch):
    def step(trainer, original=Trainer.step):
        original(trainer)
        if trainer.step_count == 333:
            os.kill(os.getpid(), number)

    monkeypatch.setattr(Trainer, "step", step)
    rarely = CONFIG.replace(train=CONFIG.train.replace(checkpoint_seconds=1e6))
    with pytest.raises(KeyboardInterrupt, match="resume="):
        train(rarely, tmp_path)
    assert load_record(tmp_path / "checkpoint.pt", "checkpoint")["step_count"] == 333
    assert not (tmp_path / "result.json").exists()
    resume(tmp_path, device="cpu")
    assert result_of(tmp_path) == result_of(unbroken)


def test_a_stopped_extension_keeps_the_finished_result(unbroken, tmp_path, monkeypatch):
    def stop(trainer):
        raise KeyboardInterrupt

    run, before = shutil.copytree(unbroken, tmp_path / "run"), result_of(unbroken)
    monkeypatch.setattr(Trainer, "step", stop)
    with pytest.raises(KeyboardInterrupt):
        resume(run, slots=2 * before["slots"])
    assert json.loads((run / f"result-at-{before['slots']}-slots.json").read_text()) == before
    assert any("unfinished" in one for one in evaluate({"run": run, "slots": 1000}).warnings)
    with pytest.raises(InputError, match="unfinished"):
        export({"run": run}, tmp_path / "table")


def test_a_full_disk_leaves_the_last_checkpoint_whole(unbroken, tmp_path, monkeypatch):
    folder = shutil.copytree(unbroken, tmp_path / "run")
    before = (folder / "checkpoint.pt").read_bytes()

    def full(descriptor):
        if os.fstat(descriptor).st_size > 10_000:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=r"checkpoint\.pt: No space left"):
        resume(folder, slots=1500)
    assert (folder / "checkpoint.pt").read_bytes() == before
    assert not list(folder.glob(".*partial"))


class Trap:
    """Unpickling it makes a folder."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"data.pkl") + 200] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:500]), "damaged"),
    "flipped": (flip_a_byte, "damaged"),
    "foreign": (lambda path: torch.save({"weights": torch.ones(2)}, path), "not written by"),
    "newer": (lambda path: torch.save({"format": 99}, path), "upgrade aoitorch"),
    "code": (lambda path: torch.save(Trap(path.with_name("sprung")), path), "damaged"),
}


@pytest.mark.parametrize("kind", DAMAGE)
@pytest.mark.parametrize(("name", "use"), [("checkpoint.pt", resume), ("policy.pt", open_run)])
def test_unusable_files_are_named_and_never_run(kind, name, use, unbroken, tmp_path):
    folder, (spoil, message) = shutil.copytree(unbroken, tmp_path / "run"), DAMAGE[kind]
    spoil(folder / name)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        use(folder)
    assert not (folder / "sprung").exists()
    assert result_of(folder) == result_of(unbroken)


def test_another_runs_files_are_refused(unbroken, tmp_path):
    folder = shutil.copytree(unbroken, tmp_path / "run")
    shutil.copy(FORMAT_1 / "checkpoint.pt", folder)
    with pytest.raises(InputError, match="belongs to another run"):
        resume(folder)


@pytest.mark.parametrize("change", [{"_target_": "os.mkdir"}, {"name": "os.mkdir"}])
def test_a_saved_config_cannot_name_code(change, unbroken, tmp_path):
    folder = shutil.copytree(unbroken, tmp_path / "run")
    setup = json.loads((folder / "run.json").read_text())
    setup["stored"]["channel"] |= change
    (folder / "run.json").write_text(json.dumps(setup))
    with pytest.raises(InputError, match=r"run\.json: channel"):
        open_run(folder)


def test_a_run_of_format_1_opens_and_resumes(tmp_path):
    """Never regenerate this fixture: it stands for the runs that users have saved."""
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    saved = result_of(folder)
    assert assess(*open_run(folder)).aoi == pytest.approx(saved["aoi"], rel=1e-7)
    assert resume(folder).record()["aoi"] == pytest.approx(saved["aoi"], rel=1e-7)
    assert resume(folder, slots=saved["slots"] + 50).slots == saved["slots"] + 50


def test_a_run_ten_times_as_long_keeps_no_more_state():
    def kept(slots):
        trainer = Trainer(CONFIG.build(), CONFIG.agent, CONFIG.train.replace(slots=slots), 0, CPU)
        while not trainer.done:
            trainer.step()
        saved = io.BytesIO()
        torch.save(trainer.state_dict(), saved)
        return saved.tell()

    assert kept(40_000) < 1.05 * kept(4000)  # by 4000 slots, q keeps all the policies that it will
