"""`craft train OVERRIDES`: a Hydra application, so `--multirun`, `--config-dir` and `--cfg` work."""

import argparse
import atexit
import gc
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from craft.commands.arguments import add_config_dir
from craft.commands.console import one_message
from craft.commands.help import config_help
from craft.config import CONFIG_DIR, compose, config_errors, read_settings
from craft.config.composing import Choices, key_of, with_experiment
from craft.config.variables import learn_secrets
from craft.errors import CraftError
from craft.files import secrets
from craft.files.text import read_text, write_text
from craft.runs.composing import compose_run

_DESCRIPTION = """\
Train a model. With no overrides, this runs the demo.

  craft train experiment=alfworld_qwen3b method=grpo update.lr=2e-6

Choose an option with GROUP=OPTION, and set a key with KEY=VALUE. A key shown with + needs that +.
The help shows the keys and values of the config that your overrides compose:

  craft train --help rollout          only the rollout keys
  craft train --help method           what each method is, and the chosen one's keys
  craft train env=prompts --help env  the keys of env=prompts
"""


def _help(arguments: list[str]) -> str | None:
    """None beside a flag that is not listed here. Hydra then answers with its own help."""
    parser = argparse.ArgumentParser(
        "craft train",
        description=_DESCRIPTION,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
        allow_abbrev=False,
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="the groups and keys below")
    parser.add_argument("-h", "--help", action="store_true", help="show this, or the part that you name")
    add_config_dir(parser)
    parser.add_argument("-c", "--cfg", metavar="job", help="print the composed config, and do not train")
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="train once for each value of a list, as in seed=0,1"
    )
    parser.add_argument("--hydra-help", action="store_true", help="list Hydra's other flags")
    options, unknown = parser.parse_known_intermixed_args(arguments)
    if unknown or options.hydra_help:
        return None
    topics = [word for word in options.overrides if "=" not in word and not word.startswith("~")]
    overrides = [word for word in options.overrides if word not in topics]
    parts = [config_help(overrides, options.config_dir, topic.lstrip("+")) for topic in topics]
    return "\n\n".join(parts or [parser.format_help().rstrip(), config_help(overrides, options.config_dir)])


def main(arguments: list[str]) -> None:
    if {"-h", "--help"} & set(arguments) and (text := _help(arguments)):
        with suppress(BrokenPipeError):  # Piped into `head`.
            print(text, flush=True)
        return
    secrets.learn_overrides(arguments)
    if not _run_without_hydra(arguments):
        _run_with_hydra(arguments)


def _run_without_hydra(arguments: list[str]) -> bool:
    """Hydra can neither compose a resume, whose keys may be the stored run's, nor conceal what it prints."""
    parser = argparse.ArgumentParser("craft train", add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-c", "--cfg")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--config-dir", "-cd", type=Path)
    options, flags = parser.parse_known_intermixed_args(arguments)
    keys = set(map(key_of, options.overrides))
    if flags or "hydra.mode" in keys or options.cfg not in (None, "job"):
        with suppress(CraftError):  # So that the console knows the secrets in what Hydra prints.
            learn_secrets(compose([word for word in options.overrides if "=" in word], options.config_dir))
        return False
    if not (options.cfg or "ckpt_path" in keys):
        return False
    config, choices = compose_run(options.overrides, options.config_dir)
    if options.cfg:
        learn_secrets(config)
        with config_errors():
            values = OmegaConf.to_container(config, resolve=options.resolve)
        print(yaml.safe_dump(secrets.concealed(values), sort_keys=False, allow_unicode=True), end="")
    else:
        _train(config, choices)
    return True


def _run_with_hydra(arguments: list[str]) -> None:
    # Hydra reads sys.argv, and so does Lightning, to start the other ranks with the same command.
    command, completed = sys.argv, with_experiment(arguments)

    @hydra.main(str(CONFIG_DIR), "config", version_base="1.3")
    def run(config: DictConfig) -> None:
        sys.argv, job = command, HydraConfig.get()
        # A resumed run keeps the experiment that it had.
        typed = [
            word for word in job.overrides.task if completed == arguments or key_of(word) != "experiment"
        ]
        folders = [source.path for source in job.runtime.config_sources if source.provider == "command-line"]
        config_dir = Path(folders[0].removeprefix("file://")) if folders else None
        with one_message():
            if job.mode == RunMode.MULTIRUN:
                _run_in_own_process(config, typed, config_dir)
            elif config.get("ckpt_path") is not None:
                _train(*compose_run(typed, config_dir))
            else:
                _train(config, dict(job.runtime.choices))

    sys.argv = [command[0], *completed]
    try:
        run()
    finally:
        sys.argv = command


def _train(config: DictConfig, choices: Choices) -> None:
    read_settings(config)  # A bad value is named before the seconds that the imports take.
    gc.disable()  # The imports make no garbage, and looking for it would take a quarter of their time.
    from craft.training import train

    gc.freeze()
    gc.enable()
    atexit.register(gc.unfreeze)  # Or extension modules report leaks at exit.
    train(config, choices)


def _run_in_own_process(config: DictConfig, typed: list[str], config_dir: Path | None) -> None:
    """vLLM and process groups do not start twice in a process, and ranks must not rerun the sweep."""
    job = HydraConfig.get()
    learn_secrets(config)
    if (record := Path(job.sweep.dir, "multirun.yaml")).exists():  # Hydra has written the overrides there.
        write_text(
            record, yaml.safe_dump(secrets.concealed(yaml.safe_load(read_text(record))), sort_keys=False)
        )
    folder = Path(config.run_dir or job.sweep.dir, str(job.job.num))
    overrides = [override for override in typed if not override.startswith("run_dir=")]
    overrides += ["--config-dir", str(config_dir)] if config_dir else []
    process = subprocess.Popen([sys.executable, "-m", "craft", "train", f"run_dir='{folder}'", *overrides])
    # Ctrl-C reaches the job from the terminal; either way it needs time for its checkpoint.
    earlier = {
        signal.SIGINT: signal.signal(signal.SIGINT, signal.SIG_IGN),
        signal.SIGTERM: signal.signal(signal.SIGTERM, lambda *_: process.terminate()),
    }
    failed = process.wait()
    for number, handler in earlier.items():
        signal.signal(number, handler)
    if failed:
        raise CraftError(f"The sweep ends at job {job.job.num}, which did not finish: {folder}")
