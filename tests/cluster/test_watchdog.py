"""A rank fails while the others wait in a collective call that does not notice."""

import time

import psutil
import pytest
import torch
from support import finish, free_port, start

pytestmark = [pytest.mark.slow, pytest.mark.two_ranks]


def failure(rank, how):
    return f"+callbacks.failure={{_target_:mishaps.Failure,rank:{rank},how:{how}}}"


def outputs_within_30_seconds(processes, folder):
    """The pipes close only when every rank, and every child of one, has gone."""
    while not (folder / "failed").exists():
        assert processes[0].poll() is None, processes[0].stdout.read()
        time.sleep(0.05)
    deadline = time.monotonic() + 30
    return [finish(process, False, deadline - time.monotonic()) for process in processes]


@pytest.mark.parametrize(
    ("strategy", "rank", "how", "said"),
    [("fsdp", 0, "memory", "Memory ran out in the update phase"), ("ddp", 1, "stuck", "a bug on one rank")],
)
def test_a_rank_that_raises_says_why_and_ends_the_job(strategy, rank, how, said, quick, on_device, tmp_path):
    ranks = [f"trainer={strategy}", "trainer.devices=2", "evaluation.before_training=false", *on_device]
    process = start(*quick, *ranks, failure(rank, how), f"run_dir={tmp_path}")
    (output,) = outputs_within_30_seconds([process], tmp_path)
    assert said in output and ("Traceback" in output) == (how == "stuck")
    child = int((tmp_path / "failed").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE


def test_tasks_that_no_launcher_watches_leave_when_one_is_killed(quick, on_device, tmp_path):
    """With three, the last hears of it only through the first."""
    count = min(3, torch.cuda.device_count() or 3)
    job = {"SLURM_NTASKS": f"{count}", "SLURM_NTASKS_PER_NODE": f"{count}", "SLURM_NNODES": "1"}
    job |= {
        "SLURM_NODEID": "0",
        "SLURM_JOB_ID": "7",
        "SLURM_JOB_NAME": "craft",
        "MASTER_PORT": f"{free_port()}",
    }
    settings = [*quick, "trainer=fsdp", f"trainer.devices={count}", "evaluation.before_training=false"]
    settings += [*on_device, failure(1, "killed"), f"run_dir={tmp_path}"]
    tasks = [
        start(*settings, env=job | {"SLURM_PROCID": f"{n}", "SLURM_LOCALID": f"{n}"}) for n in range(count)
    ]
    outputs = outputs_within_30_seconds(tasks, tmp_path)
    assert ["Another rank has died" in output for output in outputs] == [True, False, True][:count]
