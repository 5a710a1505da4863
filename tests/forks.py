"""Real processes that start at once: they are forked from one that has imported the libraries."""

import multiprocessing
import os
import sys
import tempfile
import time

from support import free_port

from craft.cli import main

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["craft.training", "peft", "transformers.models.qwen2.modeling_qwen2"])


def _rank(arguments, environment, output):
    os.environ.clear()
    os.environ.update(environment)
    with open(output, "a") as stream:  # noqa: PTH123
        for own in (sys.stdout, sys.stderr):
            os.dup2(stream.fileno(), own.fileno())
    main(["train", *arguments])


def launch(folder, *overrides):
    """`craft train`, with a process for each of `trainer.devices` as torchrun gives. Returns the output."""
    counts = [text.partition("=")[2] for text in overrides if text.startswith("trainer.devices=")]
    size, arguments = int(["1", *counts][-1]), [*map(str, overrides), f"run_dir={folder}"]
    job = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "TORCHELASTIC_RUN_ID": "test"}
    job |= {"WORLD_SIZE": str(size), "LOCAL_WORLD_SIZE": str(size), "GROUP_RANK": "0"}
    with tempfile.NamedTemporaryFile("r") as output:
        places = [job | {"RANK": str(n), "LOCAL_RANK": str(n)} for n in range(size)] if size > 1 else [{}]
        ranks = [
            FORKS.Process(target=_rank, args=(arguments, os.environ | own, output.name)) for own in places
        ]
        for rank in ranks:
            rank.start()
        deadline = time.monotonic() + 600
        for rank in ranks:
            rank.join(max(0, deadline - time.monotonic()))
            rank.kill()
        said = output.read()
    assert [rank.exitcode for rank in ranks] == [0] * size, said
    return said
