"""Signals, kills and long runs."""

import os
import random
import signal
import time

import forks
import psutil
import pytest
from support import checkpoint, finish, free_port, launch, metrics, records, run, same_weights, start, untimed

pytestmark = pytest.mark.slow


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.0005)


@pytest.mark.parametrize(
    ("number", "strategy", "whole_group"),
    [(signal.SIGTERM, "cpu", False), (signal.SIGINT, "ddp", True), (signal.SIGTERM, "fsdp", False)],
)
def test_a_signal_leaves_the_last_whole_step(number, strategy, whole_group, quick, tmp_path):
    settings = [*quick, f"trainer={strategy}", "trainer.accelerator=cpu", "callbacks.checkpoints.every=999"]
    settings += [f"trainer.devices={1 if strategy == 'cpu' else 2}", "evaluation.every=0"]
    process = start(*settings, "steps=999", f"run_dir={tmp_path}/stopped")
    wait_for((tmp_path / "stopped/rollouts/step_000002.jsonl").exists, process)
    (os.killpg if whole_group else os.kill)(process.pid, number)
    output = finish(process, succeeds=False)

    step = checkpoint(tmp_path / "stopped")["global_step"]
    assert f"Stopped by {number.name}" in output and f"Step {step} is saved" in output
    assert "Traceback" not in output
    assert step == max(metrics(tmp_path / "stopped")) >= 2
    forks.launch(tmp_path / "straight", *settings, f"steps={step}")
    assert same_weights(tmp_path / "stopped", tmp_path / "straight")


def test_twenty_kills_change_nothing(tmp_path):
    settings = ["experiment=smoke", "steps=40", "rollout.tasks_per_step=2", "callbacks.checkpoints.every=1"]
    settings += ["evaluation.every=5", "callbacks.report=null"]
    rng, folder, mid_save = random.Random(0), tmp_path / "killed", 0
    config, saving = folder / "config.yaml", folder / "checkpoints/.last.ckpt.partial"

    def written(path):
        try:
            return path.stat().st_mtime_ns
        except FileNotFoundError:
            return 0

    run(tmp_path / "straight", *settings)
    pace = metrics(tmp_path / "straight")[40]["time/step"]
    for kill in range(20):
        opened = written(config)
        process = forks.FORKS.Process(target=run, args=(folder, *settings, "ckpt_path=last"))
        process.start()
        while written(config) <= opened or (kill % 5 and written(saving) <= written(config)):
            assert process.is_alive()
            time.sleep(0.0005)
        if kill % 5 != 1:
            time.sleep(rng.random() * 2 * min(pace, 0.3))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        mid_save += saving.exists()
    assert mid_save and checkpoint(folder)["global_step"] > 5

    forks.launch(folder, *settings, "ckpt_path=last")
    assert same_weights(folder, tmp_path / "straight")
    assert untimed(metrics(folder)) == untimed(metrics(tmp_path / "straight"))
    assert all(records(folder, step) == records(tmp_path / "straight", step) for step in range(1, 41))


def test_a_dead_rank_ends_the_job(quick, tmp_path):
    only_every_fifth = "callbacks.checkpoints.keep_best=false"
    process = start(*quick, "trainer.devices=2", "steps=999", only_every_fifth, f"run_dir={tmp_path}")
    wait_for((tmp_path / "checkpoints/last.ckpt").exists, process)
    (second,) = psutil.Process(process.pid).children()
    second.kill()
    output = finish(process, succeeds=False, timeout=60)
    assert "rank" in output and "Traceback" not in output
    assert checkpoint(tmp_path)["global_step"] >= 5


def test_under_slurm_the_tasks_are_the_ranks(quick, tmp_path):
    job = {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2", "SLURM_NNODES": "1", "SLURM_NODEID": "0"}
    job |= {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "craft", "MASTER_PORT": str(free_port())}
    settings = [*quick, "trainer=fsdp", "trainer.accelerator=cpu", "trainer.devices=2", "steps=1"]
    tasks = [
        start(*settings, env=job | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank}, cwd=tmp_path)
        for rank in "01"
    ]
    assert ["Finished step 1" in finish(task) for task in tasks] == [True, False]
    (folder,) = tmp_path.glob("runs/smoke/*")
    assert len(records(folder, 1)) == 12


def test_memory_is_flat_over_300_steps(tmp_path):
    watch = "+callbacks.watch._target_=support.ResidentMemory"
    launch(
        tmp_path, "experiment=smoke", "steps=300", "rollout.tasks_per_step=1", "evaluation.every=20", watch
    )
    megabytes = [row["resident_mb"] for step, row in metrics(tmp_path).items() if step]
    print("resident MB at steps 50, 100, ..., 300:", megabytes[49::50])
    assert max(megabytes[250:]) < 1.01 * max(megabytes[50:100])
