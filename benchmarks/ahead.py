"""What `rollout.ahead=1` saves, and what it costs in learning.

    OMP_NUM_THREADS=1 python benchmarks/ahead.py waits
    OMP_NUM_THREADS=1 python benchmarks/ahead.py server
    OMP_NUM_THREADS=1 python benchmarks/ahead.py demo runs/ahead

waits   A reward and an update that each sleep equally long, as a remote judge and a GPU would.
server  A real vLLM server on one core and the trainer on another. It needs Linux and vLLM's CPU build.
demo    The demo's final success at five seeds. Finished runs are kept, so it can be started again.
"""

import argparse
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryFile

import lightning
import requests
from harness import train_steps
from scipy import stats

import craft
from craft.commands.console import quiet_libraries
from craft.config import compose
from craft.envs import Environment, Observation, Play, Task
from craft.episode import Episode
from craft.errors import CraftError
from craft.report.metrics import read_metrics

_SERVER_ENVIRONMENT = {
    "VLLM_SERVER_DEV_MODE": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_CPU_KVCACHE_SPACE": "1",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    "GLOO_SOCKET_IFNAME": "lo",
    "OMP_NUM_THREADS": "1",
}


class SlowJudge(Environment):
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds

    def tasks(self, split: str) -> list[Task]:
        return [Task(f"{split}-{number}", f"Count to {number}.") for number in range(32)]

    def play(self, task: Task) -> Play:
        action = yield Observation("Begin.")
        yield Observation("", reward=len(action) % 2, done=True)

    def judge(self, episodes: Sequence[Episode], progress: object) -> Sequence[Episode]:
        time.sleep(self.seconds)
        return episodes


class SlowUpdate(lightning.Callback):
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds

    def on_before_optimizer_step(self, *_: object) -> None:
        time.sleep(self.seconds)


class Clock(lightning.Callback):
    """Reads the wall clock, so that nothing rests on the run's own `time/step`."""

    def on_train_start(self, *_: object) -> None:
        self.last = time.perf_counter()

    def on_train_batch_end(self, trainer: object, module: lightning.LightningModule, *_: object) -> None:
        before, self.last = self.last, time.perf_counter()
        module.log("time/wall", self.last - before, batch_size=1)


def compare(steps: int, overrides: list[str]) -> None:
    """The means leave out the first step, which plays its own batch too, and the last, which plays none."""
    settings = [*overrides, f"steps={steps}", "+callbacks.clock._target_=__main__.Clock"]
    plain, ahead = (train_steps(*settings, f"rollout.ahead={number}") for number in (0, 1))

    def mean(rows: list[dict[str, float]], name: str) -> float:
        return fmean(row[f"time/{name}"] for row in rows[1:-1])

    rollout, sync, step = (mean(plain, name) for name in ("rollout", "sync", "wall"))
    update, overlapped = mean(plain, "step") - rollout - sync, mean(ahead, "wall")
    whole = [sum(row["time/wall"] for row in rows) for rows in (plain, ahead)]
    print(
        f"ahead=0: step {step:.2f} s; rollout {rollout:.2f}, scoring and update {update:.2f}, sync {sync:.2f}"
    )
    print(f"ahead=1: step {overlapped:.2f} s; sync {mean(ahead, 'sync'):.2f}, wait {mean(ahead, 'wait'):.2f}")
    print(f"A step takes {overlapped / max(rollout, update) - 1:+.1%} against the longer of the two alone.")
    print(f"A step is {step / overlapped:.2f} times as fast.")
    print(f"All {steps} steps are {whole[0] / whole[1]:.2f} times as fast.")


def waits(options: argparse.Namespace) -> None:
    settings = [
        "method=grpo",
        "rollout.tasks_per_step=1",
        "rollout.group_size=4",
        "rollout.max_response_tokens=8",
    ]
    settings += ["~env", f"+env={{_target_:__main__.SlowJudge,seconds:{options.seconds}}}"]
    settings += [f"+callbacks.slow={{_target_:__main__.SlowUpdate,seconds:{options.seconds}}}"]
    compare(options.steps, [*settings, *options.overrides])


@contextmanager
def vllm_server(model: str) -> Iterator[str]:
    """On the cores that this process has at the time."""
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
    command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", f"--model={model}"]
    command += ["--host=127.0.0.1", f"--port={port}", "--logprobs-mode=processed_logprobs"]
    command += ["--dtype=float32", "--enforce-eager", "--gpu-memory-utilization=0.2"]
    command += ["--no-enable-chunked-prefill"]  # On a CPU, a seeded prompt that is split kills the engine.
    url, environment = f"http://127.0.0.1:{port}", os.environ | _SERVER_ENVIRONMENT
    with TemporaryFile("w+") as log:
        process = subprocess.Popen(command, env=environment, stdout=log, stderr=log, start_new_session=True)
        try:
            while not _is_up(url):
                if process.poll() is not None:
                    log.seek(0)
                    sys.exit(f"The server did not start:\n{log.read()[-3000:]}")
                time.sleep(0.5)
            yield url
        except CraftError:
            log.seek(0)
            print(*(line for line in log if "(APIServer" not in line), sep="", file=sys.stderr)
            raise
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def _is_up(url: str) -> bool:
    try:
        return requests.get(f"{url}/health", timeout=5).ok
    except requests.RequestException:
        return False


def server(options: argparse.Namespace) -> None:
    servers_core, trainers_core, *_ = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {servers_core})
    with vllm_server(compose(options.overrides).model.path) as url:
        os.sched_setaffinity(0, {trainers_core})  # The threads that it starts from now on stay there too.
        # All of an update's work is done, and the weights stay, so both runs play like episodes.
        settings = ["sampler=vllm_server", f"sampler.urls=['{url}']", "update.lr=0"]
        compare(options.steps, [*settings, *options.overrides])


def final_success(folder: Path, overrides: list[str]) -> float:
    if not (folder / "metrics.csv").exists() or "val/success" not in read_metrics(folder / "metrics.csv"):
        shutil.rmtree(folder, ignore_errors=True)
        quiet = ["evaluation.every=0", "evaluation.before_training=false", "evaluation.with_skills=false"]
        quiet += [f"callbacks.{name}=null" for name in ("checkpoints", "records", "progress", "report")]
        craft.train(*quiet, *overrides, f"run_dir={folder}")
    (success,) = read_metrics(folder / "metrics.csv")["val/success"].values()
    return 100 * success


def demo(options: argparse.Namespace) -> None:
    ends: dict[int, list[float]] = {0: [], 1: []}
    for seed in options.seeds:
        for ahead, own in ends.items():
            settings = [f"seed={seed}", f"rollout.ahead={ahead}", *options.overrides]
            own.append(final_success(options.out / f"ahead{ahead}" / str(seed), settings))
    for ahead, own in ends.items():
        print(f"ahead={ahead}: {fmean(own):.1f}% ({', '.join(f'{end:.1f}' for end in own)})")
    leads = [ahead - plain for plain, ahead in zip(*ends.values(), strict=True)]
    half = stats.t.ppf(0.975, len(leads) - 1) * stats.sem(leads) if len(leads) > 1 else float("nan")
    print(f"Playing ahead ends {fmean(leads):+.1f} ± {half:.1f} points from not doing so (95% t-interval).")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    parsers = {job: commands.add_parser(job.__name__) for job in (waits, server, demo)}
    for job, own in parsers.items():
        own.set_defaults(job=job)
        own.add_argument("--overrides", nargs="+", default=[])
    parsers[waits].add_argument("--seconds", type=float, default=2.0)
    parsers[waits].add_argument("--steps", type=int, default=20)
    parsers[server].add_argument("--steps", type=int, default=8)
    parsers[demo].add_argument("out", type=Path)
    parsers[demo].add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    options = parser.parse_args()
    quiet_libraries()
    options.job(options)


if __name__ == "__main__":
    main()
