"""Measure how well the credit, the advantage and the teacher predict what a token is worth.

The audit picks tokens at which the student had a choice. From each one it plays the episode on many times,
and so measures how much the token changed the reward. It prints how each signal correlates with that.

  craft audit out=audit.json
  craft audit ckpt_path=RUN/checkpoints/last.ckpt tokens=64 rerolls=8 out=audit.json
"""

from typing import Any

from craft.commands.arguments import ResultFile, check_destination, override_parser, take_count

_TITLE = "craft audit"


def main(arguments: list[str]) -> None:
    options = override_parser("audit", __doc__).parse_intermixed_args(arguments)
    tokens = take_count(options.overrides, "audit", "tokens")
    rerolls = take_count(options.overrides, "audit", "rerolls")
    if out := ResultFile.take(options.overrides, "craft-audit"):
        page = out.path.with_name(f"{out.path.name.removesuffix('.json')}.html")
        check_destination(page, _TITLE)

    from craft.commands.auditing.auditing import audit

    if result := audit(options.overrides, options.config_dir, tokens, rerolls):
        table = _table(result)
        print(f"\nSpearman correlation over {len(result['tokens'])} tokens, with 95% bootstrap intervals\n")
        print("\n".join(f"{signal:<13}{first:<28}{second}" for signal, first, second in table))
        if out:
            from craft.report.audit import write_audit

            out.write(result)
            write_audit(page, _TITLE, table, result["tokens"])
            print(f"Wrote {page}")


def _table(result: dict[str, Any]) -> list[list[str]]:
    def cell(found: dict[str, Any]) -> str:
        return (
            "none, or constant"
            if found["spearman"] is None
            else "{spearman:+.2f} ({low:+.2f} to {high:+.2f})".format(**found)
        )

    against = result["against_advantage"], result["against_target"]
    rows = [[signal.replace("_", " "), *(cell(found[signal]) for found in against)] for signal in against[0]]
    return [["signal", "measured advantage", "the paper's target"], *rows]
