"""Re-roll episodes from tokens where the student had a choice, and see which signal knew their worth.

  craft audit out=audit.json
  craft audit ckpt_path=RUN/checkpoints/last.ckpt tokens=64 rerolls=8 out=audit.json

out=FILE      also write every token as JSON, and a plot beside it as HTML
tokens=128    how many tokens to measure
rerolls=16    episodes for each of a token's three values: the budget is 3 x tokens x rerolls episodes
"""

import json
from pathlib import Path
from typing import Any

from craft.commands.arguments import check_destination, override_parser
from craft.config.composing import take
from craft.errors import CraftError
from craft.files.text import write_text

_FORMAT = {"format": "craft-audit", "version": 1}
_TITLE = "craft audit"
_LIMIT = 100_000


def _count(overrides: list[str], key: str, default: int) -> int:
    text = take(overrides, key) or str(default)
    if not (text.isascii() and text.isdecimal() and len(text) < 10 and 2 <= int(text) <= _LIMIT):
        raise CraftError(f"{key}={text} must be a whole number from 2 to {_LIMIT:,}.")
    return int(text)


def main(arguments: list[str]) -> None:
    options = override_parser("audit", __doc__).parse_intermixed_args(arguments)
    tokens, rerolls = _count(options.overrides, "tokens", 128), _count(options.overrides, "rerolls", 16)
    name = take(options.overrides, "out")
    if out := name and Path(name).expanduser():
        check_destination(out, json.dumps(_FORMAT["format"]))
        page = out.with_name(f"{out.name.removesuffix('.json')}.html")
        check_destination(page, _TITLE)

    from craft.saved.audit import audit

    if result := audit(options.overrides, options.config_dir, tokens, rerolls):
        table = _table(result)
        print(f"\nSpearman correlation over {len(result['tokens'])} tokens, with 95% bootstrap intervals\n")
        print("\n".join(f"{signal:<13}{first:<28}{second}" for signal, first, second in table))
        if out:
            from craft.report.audit import write_audit

            write_text(out, json.dumps(_FORMAT | result, indent=1) + "\n")
            write_audit(page, _TITLE, table, result["tokens"])
            print(f"\nWrote {out} and {page}")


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
