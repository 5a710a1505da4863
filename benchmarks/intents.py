"""SmolLM2-135M names the intent of a CLINC150 message. The prompt does not list the intents.

    python benchmarks/intents.py --data FOLDER --out runs/intents --domain travel --rows guided sft

FOLDER holds DOMAIN_train.jsonl and DOMAIN_test.jsonl, whose rows have a `text` and an `intent`.
The hint is the intent's name. A wrong hint is always the same other intent. Finished runs are not run again.
"""

import argparse
import json
import random
import shutil
import time
from pathlib import Path

import craft
from craft.cli import main as command
from craft.commands.console import quiet_libraries
from craft.envs import Environment
from craft.report.metrics import read_metrics

STEPS = 30
SETTINGS = [
    "model=smollm2",
    "trainer=cpu",
    "prompt.system='Be brief.'",
    "prompt.hint_place=earlier_turn",
    "teacher.hint=column",
    "rollout.tasks_per_step=16",
    "rollout.group_size=4",
    "rollout.max_response_tokens=6",
    "update.lr=5e-5",
    "update.mini_batch_turns=256",  # One update a step, for every method.
    "model.activation_checkpointing=false",
    "evaluation.before_training=false",
    "evaluation.every=0",
    "evaluation.temperature=0",
    "evaluation.max_tasks=150",
    "callbacks.report=null",
]
ROWS = {
    "guided": ["method=guided", "kl_weight=0"],
    "sft": ["method=sft"],
    "sft_accepted": ["method=sft", "method.only_successes=true"],
    "sft_then_grpo": ["method=grpo"],
    "grpo": ["method=grpo"],
    "distill": ["method=distill"],
    "vetted": ["method=vetted"],
}


def correct(completions: list[str], intent: list[str]) -> list[float]:
    return [
        float(text.strip().rstrip(".").lower() == name)
        for text, name in zip(completions, intent, strict=True)
    ]


def read_rows(path: Path, wrong_share: float = 0.0) -> list[dict[str, str]]:
    found = [json.loads(line) for line in path.read_text().splitlines()]
    names = sorted({row["intent"] for row in found})
    other, draw = dict(zip(names, names[1:] + names[:1], strict=True)), random.Random(0)
    return [
        {
            "prompt": f'Message: "{row["text"]}"\nName its topic.',
            "intent": row["intent"].replace("_", " "),
            "privileged_context": (
                other[row["intent"]] if draw.random() < wrong_share else row["intent"]
            ).replace("_", " "),
        }
        for row in found
    ]


def success(
    task: Environment,
    settings: list[str],
    seed: int,
    folder: Path,
    warm_start: tuple[Environment, list[str]] | None = None,
) -> float:
    """Held-out success at the end of a run. `warm_start` is the task and overrides of an sft run first."""

    def figures() -> dict[int, float]:
        path = folder / "metrics.csv"
        return read_metrics(path).get("val/success", {}) if path.exists() else {}

    if not figures():
        shutil.rmtree(folder, ignore_errors=True)
        chosen, model = [*SETTINGS, *settings, f"seed={seed}"], folder / "sft" / "model"
        if warm_start:
            first_task, overrides = warm_start
            first = craft.train(*chosen, *overrides, "method=sft", f"run_dir={folder}/sft", env=first_task)
            command(["export", f"ckpt_path={first.last_checkpoint}", f"out={model}"])
            shutil.rmtree(first.last_checkpoint.parent)
            chosen += [f"model.path={model}", f"seed={1000 + seed}"]  # So that it draws other rows.
        craft.train(*chosen, "callbacks.checkpoints=null", f"run_dir={folder}", env=task)
        shutil.rmtree(model, ignore_errors=True)
    return figures()[max(figures())]


def add_options(parser: argparse.ArgumentParser, rows: list[str]) -> None:
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--domain", default="travel")
    parser.add_argument("--rows", nargs="+", choices=rows, default=rows)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE")


def try_hints(rows: list[dict[str, str]], out: Path) -> None:
    """With each row's own hint, and with the hints shuffled among the rows."""
    hints = [row["privileged_context"] for row in rows]
    out.mkdir(parents=True, exist_ok=True)
    for name, own in (("right", hints), ("shuffled", random.Random(0).sample(hints, len(hints)))):
        lines = (json.dumps(row | {"privileged_context": hint}) for row, hint in zip(rows, own, strict=True))
        (out / f"{name}.jsonl").write_text("\n".join(lines))
        settings = [setting for setting in SETTINGS if not setting.startswith("prompt.hint_place")]
        started = time.process_time()
        command(
            ["hints", "env=prompts", f"env.train={out / name}.jsonl", "env.reward=intents.correct", *settings]
        )
        print(f"{name} hints: {time.process_time() - started:.0f} CPU s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_options(parser, list(ROWS))
    parser.add_argument("--wrong", nargs="+", type=float, default=[0.0, 0.5], help="shares of wrong hints")
    parser.add_argument("--hints", action="store_true", help="only run `craft hints`")
    options = parser.parse_args()
    quiet_libraries()
    test = read_rows(options.data / f"{options.domain}_test.jsonl")
    if options.hints:
        try_hints(read_rows(options.data / f"{options.domain}_train.jsonl"), options.out)
        return
    for wrong in options.wrong:
        train = read_rows(options.data / f"{options.domain}_train.jsonl", wrong)
        task = craft.envs.Prompts(train, test, reward=correct)
        for row in options.rows:
            place = options.out / f"{options.domain}_{wrong:g}_{row}"
            warm_start = (task, ["evaluation.max_tasks=1"]) if row == "sft_then_grpo" else None
            settings = [*ROWS[row], f"steps={STEPS // 2 if warm_start else STEPS}", *options.set]
            found = [success(task, settings, seed, place / str(seed), warm_start) for seed in options.seeds]
            print(
                f"{options.domain}, {wrong:.0%} wrong, {row}:",
                *(f"{value:.1%}" for value in found),
                flush=True,
            )


if __name__ == "__main__":
    main()
