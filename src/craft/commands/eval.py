"""Play every task of a split once, and give the success rate by task type with 95% intervals.

  craft eval ckpt_path=RUN/checkpoints/last.ckpt evaluation.split=valid_unseen
  craft eval experiment=alfworld_qwen3b model.path=FOLDER out=result.json

With ckpt_path, your overrides apply on top of the run's own config. Without it, model.path is scored.
"""

from typing import Any

from craft.commands.arguments import ResultFile, override_parser
from craft.errors import printable


def main(arguments: list[str]) -> None:
    options = override_parser("eval", __doc__).parse_intermixed_args(arguments)
    out = ResultFile.take(options.overrides, "craft-eval")

    from craft.commands.saved.evaluation import evaluate

    if result := evaluate(options.overrides, options.config_dir):
        print(printable(_as_table(result)))
        if out:
            out.write(result)


def _as_table(result: dict[str, Any]) -> str:
    from craft.report.headline import HEADLINES

    headline = HEADLINES[result["headline"]]
    leading = [
        f"{headline.show(scores['overall'][headline.name])} {name.replace('_', ' ')}"
        for name, scores in result["results"].items()
        if headline.name in scores["overall"]
    ]
    weights = f"{result['checkpoint']}, step {result['step']}" if result["checkpoint"] else result["model"]
    lines = [
        weights,
        f"Split {result['split']}, temperature {result['temperature']:g}, seed {result['seed']}",
        f"{headline.label.capitalize()}: {', '.join(leading)}",
    ]
    for name, scores in result["results"].items():
        overall = scores["overall"]
        rows = [*((kind or "other", row) for kind, row in scores["by_type"].items()), ("all", overall)]
        title = name.replace("_", " ")
        width = max(len(label) for label in (title, *(label for label, _ in rows)))
        scored = "score" in overall
        lines += ["", f"{title:<{width}}  tasks  success      95% interval" + "  score" * scored]
        for label, row in rows:
            lines.append(
                f"{label:<{width}} {row['tasks']:6d}  {row['success']:7.1%}"
                f"  {row['success_low']:6.1%} to {row['success_high']:6.1%}"
                + f" {100 * row.get('score', 0):6.1f}"
                * scored
            )
        for name in (name for name in overall if name.startswith("pass@") and "_" not in name):
            lines.append(
                f"{name}: {overall[name]:.1%} ({overall[f'{name}_low']:.1%} to {overall[f'{name}_high']:.1%})"
            )
        if "success_macro" in overall:
            lines.append(f"Mean over types: {overall['success_macro']:.1%}")
        if "ood_gap" in overall:
            lines.append(
                f"Seen templates: {overall['success_seen']:.1%}; held out: {overall['success_held_out']:.1%}"
            )
        if failed := scores["failed_episodes"]:
            lines.append(f"Episodes that failed, and count as unsolved: {failed}")
    if (asked := result["tasks"]) < result["tasks_in_split"]:
        lines.append(
            f"\nThese are {asked} of the split's {result['tasks_in_split']} tasks. "
            "evaluation.max_tasks=null plays them all."
        )
    return "\n".join(lines)
