"""Find out whether a hint helps the model, and where in the prompt it should stand.

A hint is extra text that only the teacher sees, such as advice or a worked solution. This command plays some
training tasks without the hint, and then with it in each place. It ends with the overrides to train with.

  craft hints env=prompts env.train=rows.jsonl env.reward=rewards.correct model.path=MODEL teacher.hint=column
"""

import shlex
from typing import Any

from craft.commands.arguments import ResultFile, override_parser, take_count
from craft.errors import printable


def main(arguments: list[str]) -> None:
    options = override_parser("hints", __doc__).parse_intermixed_args(arguments)
    tasks = take_count(options.overrides, "hints", "tasks")
    out = ResultFile.take(options.overrides, "craft-hints")

    from craft.commands.saved.hint_trial import try_hints

    if result := try_hints(options.overrides, options.config_dir, tasks):
        if out:
            out.write(result)
        print(printable("\n".join([*_table(result), "", _advice(result)])))


def _table(result: dict[str, Any]) -> list[str]:
    rows = []
    for place, figures in result["places"].items():
        rows += [
            (place, figures),
            *((f"  {kind or 'other'}", own) for kind, own in figures["by_type"].items()),
        ]
    width = max((len(label) for label, _ in rows), default=0)
    lines = [f"{'':<{width}}  tasks  success      95% interval   reward"] if rows else []
    for label, row in rows:
        interval = f"{row['success_low']:6.1%} to {row['success_high']:6.1%}"
        lines.append(
            f"{label:<{width}} {row['tasks']:6d}  {row['success']:7.1%}  {interval} {row['reward']:8.3g}"
        )
    return lines + [f"{place} was not tried. {why}" for place, why in result["refused"].items()]


def _advice(result: dict[str, Any]) -> str:
    if result["best"]:
        return f"The hint helps. Train with: {shlex.join(result['overrides'])}"
    if not result["places"]:
        return f"No hint helps: teacher.hint={result['hint']} had nothing to show for these tasks."
    if not any(figures["reward"] for figures in result["places"].values()):
        return (
            "No hint helps: no reply earned a reward, with the hint or without. Check with `craft play` that "
            "a right reply earns one. If it does, try another wording of the prompt, or another teacher.hint."
        )
    if result["untried_tasks"]:
        return "No hint helps by more than chance would. Try a larger tasks=N, or another teacher.hint."
    return (
        "No hint helps by more than chance would. Every training task was tried, so a larger tasks=N changes "
        "nothing. Add tasks, or try another teacher.hint."
    )
