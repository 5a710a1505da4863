import os
import subprocess
import sys

import pytest
import torch
from support import IMPORT_PATH, parity, run

from craft.cli import main


@pytest.fixture
def craft(capsys):
    """Runs a command in this process, and returns what it printed."""

    def call(*arguments):
        capsys.readouterr()
        main([str(argument) for argument in arguments])
        return capsys.readouterr().out

    return call


@pytest.fixture
def refusal(craft):
    """Runs a command that must fail, and returns its one message."""

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            craft(*arguments)
        assert str(stop.value).startswith("craft: ")
        return str(stop.value)

    return call


@pytest.fixture
def craft_process():
    def call(*arguments, flags=(), **options):
        environment = os.environ | {"PYTHONPATH": IMPORT_PATH, "MASTER_ADDR": "127.0.0.1"}
        command = [sys.executable, *flags, "-m", "craft", *map(str, arguments)]
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=600, **options
        )

    return call


def _trained(folder, model, *overrides):
    module = run(folder, *parity(model), "steps=2", "evaluation.every=1", "update.lr=2e-2", *overrides)
    return module, module.run.last_checkpoint


@pytest.fixture(scope="session")
def full_run(tmp_path_factory, tiny_model):
    """The module after two steps, and its checkpoint."""
    return _trained(tmp_path_factory.mktemp("full"), tiny_model(), "callbacks.checkpoints.keep_every=1")


@pytest.fixture(scope="session")
def lora_run(tmp_path_factory, tiny_model):
    model = tiny_model("qwen3", tie_word_embeddings=False)
    return _trained(tmp_path_factory.mktemp("lora"), model, "model.lora.rank=4", "model.lora.alpha=12")


@pytest.fixture
def edited(full_run, tmp_path):
    """`edited({"a.b": value})` is a copy of the checkpoint with those keys of its config changed."""

    def edit(changes):
        checkpoint = torch.load(full_run[1], weights_only=True)
        for key, value in changes.items():
            *parents, leaf = key.split(".")
            node = checkpoint["craft"]["config"]
            for parent in parents:
                node = node[parent]
            node[leaf] = value
        torch.save(checkpoint, tmp_path / "edited.ckpt")
        return tmp_path / "edited.ckpt"

    return edit
