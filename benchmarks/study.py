"""Every method on the demo's games, at equal steps, with right, half-wrong and wrong skills.

    OMP_NUM_THREADS=1 python benchmarks/study.py runs/study --plot docs/study.png

The plot needs matplotlib. Finished runs are kept, so the study can be stopped and started again.
"""

import argparse
import json
import shutil
import time
from pathlib import Path

import lightning
import numpy as np
from scipy import stats

import craft
from craft.commands.console import quiet_libraries
from craft.config import compose
from craft.report.metrics import read_metrics

STEPS = 12
SEEDS = [1, 2, 3, 4, 5]
# The skill that each type of task is given in place of its own.
SKILLS = {
    "right": {},
    "half": {"wash": "cool", "cool": "wash"},
    "other_half": {"fetch": "heat", "heat": "fetch"},
    "wrong": {"fetch": "wash", "wash": "heat", "heat": "cool", "cool": "fetch"},
}
ROWS = [
    "grpo",
    *(f"vetted/{skills}" for skills in SKILLS),
    "vetted/none",
    *("guided/right", "guided/half", "guided/wrong"),
    *("distill/right", "distill/half", "distill/wrong"),
    *("craft/right", "sdar/right", "distill/sibling"),
    *("gigpo", "rloo", "dr_grpo", "gspo", "dapo"),
]
_PANELS = {"right": "Right", "half": "Half-wrong", "wrong": "Wrong"}
_COLOURS = {"grpo": "C7", "vetted": "C0", "guided": "C4", "distill": "C1", "craft": "C2"}
_QUIET = ["evaluation.every=0", "evaluation.before_training=false", "evaluation.with_skills=false"]
_QUIET += [f"callbacks.{name}=null" for name in ("checkpoints", "records", "progress", "report")]
_QUIET += ["+callbacks.cpu._target_=__main__.CpuSeconds"]


class CpuSeconds(lightning.Callback):
    """Unlike time/step, this holds on a busy machine."""

    def on_train_epoch_start(self, *_: object) -> None:
        self.started = time.process_time()

    def on_train_batch_end(self, trainer: object, module: lightning.LightningModule, *_: object) -> None:
        module.log("time/cpu", time.process_time() - self.started, batch_size=1)


def skills_folder(out: Path, name: str) -> Path:
    folder = shutil.copytree(Path(craft.__file__).parent / "skills/household", out / name, dirs_exist_ok=True)
    mapping = json.loads((folder / "skill_mapping.json").read_text())
    mapping["task_to_skill"] |= SKILLS[name]
    (folder / "skill_mapping.json").write_text(json.dumps(mapping))
    return folder


def run(out: Path, row: str, seed: int, overrides: list[str]) -> dict[str, dict[int, float]]:
    folder, (method, _, hint) = out / row.replace("/", "_") / str(seed), row.partition("/")
    if not (folder / "metrics.csv").exists() or "val/success" not in read_metrics(folder / "metrics.csv"):
        from craft.training import train

        shutil.rmtree(folder, ignore_errors=True)
        chosen = [f"method={method}", f"seed={seed}", f"run_dir={folder}", *_QUIET]
        if hint:
            chosen += [
                f"skills.path={skills_folder(out, hint)}" if hint in SKILLS else f"teacher.hint={hint}"
            ]
        train(compose(chosen + overrides), {"method": method})
    return read_metrics(folder / "metrics.csv")


def last(runs: list[dict[str, dict[int, float]]], name: str) -> np.ndarray:
    return np.array([metrics[name][max(metrics[name])] for metrics in runs])


def interval(values: np.ndarray, sign: str = "", digits: int = 1) -> str:
    """The mean over seeds, and half its 95% t-interval."""
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values) if len(values) > 1 else np.nan
    return f"{values.mean():{sign}.{digits}f} ± {half:.{digits}f}"


def plot(curves: dict[str, np.ndarray], path: Path) -> None:
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
    for panel, (skills, title) in zip(panels, _PANELS.items(), strict=True):
        for method, colour in _COLOURS.items():
            if (runs := curves.get(f"{method}/{skills}", curves.get(method))) is not None:
                steps = range(1, STEPS + 1)
                panel.plot(steps, runs.mean(0), color=colour, label=method)
                panel.fill_between(steps, runs.min(0), runs.max(0), color=colour, alpha=0.12, linewidth=0)
        panel.set(title=f"{title} skills", xlabel="step", xticks=range(2, STEPS + 1, 2), ylim=(0, 100))
    panels[0].set_ylabel("success in training, %")
    panels[0].legend(loc="lower right", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--rows", nargs="+", default=ROWS)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--also", nargs="+", default=[], metavar="METRIC", help="give their last values too")
    parser.add_argument("--overrides", nargs="+", default=[])
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    quiet_libraries()
    ends, curves, studied = {}, {}, {}
    overrides = [f"steps={options.steps}", *options.overrides]
    print("| run | success, % | against grpo | by seed | episodes | CPU seconds a step |")
    print("|---|--:|--:|---|--:|--:|")
    for row in options.rows:
        runs = studied[row] = [run(options.out, row, seed, overrides) for seed in options.seeds]
        ends[row] = 100 * last(runs, "val/success")
        curves[row] = np.array([[100 * value for value in m["train/success"].values()] for m in runs])
        lead = interval(ends[row] - ends["grpo"], "+") if "grpo" in ends and row != "grpo" else ""
        episodes = np.mean([sum(metrics["rollout/episodes"].values()) for metrics in runs])
        seconds = np.median([list(metrics["time/cpu"].values()) for metrics in runs])
        each = ", ".join(f"{end:.0f}" for end in ends[row])
        print(
            f"| {row} | {interval(ends[row])} | {lead} | {each} | {episodes:.0f} | {seconds:.1f} |",
            flush=True,
        )
    for row, runs in studied.items() if options.also else ():
        print(row, *(f"{name} {interval(last(runs, name), digits=3)}" for name in options.also), sep="  ")
    if options.plot:
        plot(curves, options.plot)


if __name__ == "__main__":
    main()
