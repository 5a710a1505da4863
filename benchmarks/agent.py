"""env=agent on the parcel game. It needs the openai package.

python benchmarks/agent.py learn --out runs/agent   SmolLM2's held-out success before and after training
python benchmarks/agent.py speed                    a rollout of 256 episodes, native and through the endpoint
python benchmarks/agent.py flat                     memory, sockets and threads in 100 steps of a tiny model
"""

import argparse
import os
import shutil
import statistics
import sys
import threading
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import torch
from lightning import Callback
from parcel_agent import HANDOVERS
from small import craft as run_command
from small import held_out_success

import craft
from craft.cluster.ranks import Ranks
from craft.cluster.status import Status
from craft.commands.console import quiet_libraries
from craft.config import compose
from craft.datamodules.player import Player
from craft.experiment import resolve
from craft.policy.loading import load_policy
from craft.rollout.loop import Job

SMALL = ["experiment=small", "method=grpo", "prompt.max_tokens=256", "evaluation.temperature=0"]
NATIVE = [*SMALL, "env._target_=parcel_agent.Native", f"env.handovers={HANDOVERS}"]
AGENT = [*SMALL, "env=agent", *(f"env.{key}=parcel_agent.{key}" for key in ("agent", "train", "test"))]


def learn(options: argparse.Namespace) -> None:
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [sys.path[0], os.getenv("PYTHONPATH")]))
    for seed in options.seeds:
        run = options.out / f"seed_{seed}"
        seconds = run_command("train", *AGENT, f"seed={seed}", f"run_dir={run}", *options.set)
        success = held_out_success(run)
        shutil.rmtree(run / "checkpoints")
        print(f"seed {seed}  {success[0]:6.1%} -> {success[-1]:6.1%}  {seconds:4.0f} CPU s", flush=True)


def speed(options: argparse.Namespace) -> None:
    """The sides take turns with one model, and the same prompts and seeds."""
    sides = {"native": NATIVE, "agent": AGENT, "async agent": [*AGENT, "env.agent=parcel_agent.async_agent"]}
    length = f"rollout.max_response_tokens={options.tokens}"
    built = {name: resolve(compose([*own, length, *options.set])) for name, own in sides.items()}
    first = built["native"]
    policy = load_policy(first.source, first.settings.model, first.hardware.dtype)
    players = {name: Player(experiment, Status(), lambda: policy) for name, experiment in built.items()}
    seconds: dict[str, list[float]] = {name: [] for name in sides}
    replies = {}
    with TemporaryDirectory() as scratch:
        for player in players.values():
            player.start(Ranks(), torch.device("cpu"), Path(scratch), 0.0)
        for count in (1, *[options.tasks] * options.repeats):  # The first round only warms up.
            for name, player in players.items():
                tasks, size = player.experiment.train_tasks[:count], options.group_size
                groups = [[Job(task, size * n + k) for k in range(size)] for n, task in enumerate(tasks)]
                played = player.play(groups, 1.0, "rollout", 0)
                seconds[name].append(played.metrics["time/rollout"])
                replies[name] = [turn.token_ids.tolist() for turn in played.turns]
    native = statistics.median(seconds["native"][1:])
    for name, (_, *own) in seconds.items():
        same = statistics.fmean(a == b for a, b in zip(replies[name], replies["native"], strict=True))
        median, each = statistics.median(own), " ".join(f"{value:.2f}" for value in own)
        print(f"{name:<12} median {median:6.2f} s ({each})  {median / native:.2f}x  {same:.1%} same replies")


class _Held(Callback):
    def on_train_batch_end(self, trainer, module, *_) -> None:
        if module.step % 10 == 0:
            process = psutil.Process()
            print(
                f"step {module.step:3}  {process.memory_info().rss / 2**20:5.0f} MiB  "
                f"{len(process.net_connections())} sockets  {threading.active_count()} threads",
                flush=True,
            )


def flat(options: argparse.Namespace) -> None:
    sizes = ["steps=100", "rollout.tasks_per_step=4", "rollout.group_size=4", "evaluation.max_tasks=4"]
    with TemporaryDirectory() as folder:
        quiet = ["callbacks.progress=null", "callbacks.report=null", f"run_dir={folder}"]
        craft.train(*AGENT, "model=demo", *sizes, *quiet, *options.set, callbacks=[_Held()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    parsers = {command: commands.add_parser(command.__name__) for command in (learn, speed, flat)}
    for command, own in parsers.items():
        own.set_defaults(command=command)
        own.add_argument(
            "--set", nargs="+", default=[], metavar="KEY=VALUE", help="such as model.path=FOLDER"
        )
    parsers[learn].add_argument("--out", type=Path, required=True, help="gets a folder for each seed")
    parsers[learn].add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parsers[speed].add_argument("--tasks", type=int, default=32)
    parsers[speed].add_argument("--group-size", type=int, default=8)
    parsers[speed].add_argument("--tokens", type=int, default=16, help="the most in a reply")
    parsers[speed].add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    quiet_libraries()
    options.command(options)


if __name__ == "__main__":
    main()
