"""Trains experiment=small with each method and seed, one run after another, and prints held-out success.

python benchmarks/small.py --out runs/small --methods grpo craft vetted --seeds 1 2 3
"""

import argparse
import csv
import resource
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import jinja2
import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf
from transformers import AutoModelForCausalLM, AutoTokenizer


def craft(*arguments: str) -> float:
    """Runs a command, and returns its CPU seconds, which other load on the machine hardly changes."""

    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    subprocess.run([sys.executable, "-m", "craft", *arguments], check=True, stdout=sys.stderr)
    return used() - before


def held_out_success(run: Path) -> list[float]:
    with (run / "metrics.csv").open() as stream:
        return [float(row["val/success"]) for row in csv.DictReader(stream) if row["val/success"]]


@torch.no_grad()
def plain_success(model_folder: str, run: Path) -> float:
    """Plays the held-out tasks with transformers' own `generate`: no sampler, prompter or loop of ours."""
    config = OmegaConf.load(run / "config.yaml")
    env, template = instantiate(config.env), jinja2.Template(config.prompt.template)
    tokenizer = AutoTokenizer.from_pretrained(model_folder)
    model = AutoModelForCausalLM.from_pretrained(model_folder)
    tasks, wins = env.tasks(config.evaluation.split)[: config.evaluation.max_tasks], 0
    for task in tasks:
        play = env.play(task)
        seen = next(play)
        while not seen.done:
            message = {"role": "user", "content": template.render(task=task.text, observation=seen.text)}
            inputs = tokenizer.apply_chat_template([message], add_generation_prompt=True, return_tensors="pt")
            ids = model.generate(**inputs, max_new_tokens=config.rollout.max_response_tokens, do_sample=False)
            reply = tokenizer.decode(ids[0, inputs["input_ids"].shape[1] :], skip_special_tokens=True)
            seen = play.send(env.parse(reply).text)
        wins += seen.success
    return wins / len(tasks)


def exported_success(run: Path) -> float:
    with TemporaryDirectory() as folder:
        craft("export", f"ckpt_path={run / 'checkpoints/last.ckpt'}", f"out={folder}")
        return plain_success(folder, run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="gets a folder METHOD_SEED for each run")
    parser.add_argument("--methods", nargs="+", default=["grpo", "craft", "vetted"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--export", action="store_true", help="also score the export in plain transformers")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="such as model.path=FOLDER")
    options = parser.parse_args()
    for method in options.methods:
        for seed in options.seeds:
            run = options.out / f"{method}_{seed}"
            choices = ["experiment=small", f"method={method}", f"seed={seed}", f"run_dir={run}"]
            seconds = craft("train", *choices, *options.set)
            success = held_out_success(run)
            line = f"{method:<8} seed {seed}  {success[0]:6.1%} -> {success[-1]:6.1%}  {seconds:4.0f} CPU s"
            if options.export:
                line += f"  exported {exported_success(run):6.1%}"
            shutil.rmtree(run / "checkpoints")
            print(line, flush=True)


if __name__ == "__main__":
    main()
