"""Runs a page's commands as a reader would, in a copy of its example folder, with the `craft` on PATH.

    python .ci/follow.py --small FOLDER docs/tutorial.md examples/tools/README.md
    python .ci/follow.py --record FOLDER docs/tutorial.md

Each `sh` block is run. A block of another language that comes straight after it is its output.
"""

import argparse
import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
STEP = re.compile(
    r"^```sh\n(?P<commands>(?:(?!```).*\n)+)```\n(?:\n```(?!sh\n)\w+\n(?P<output>(?:(?!```).*\n)*)```\n)?",
    re.MULTILINE,
)
ONE_STEP = ["steps=1", "rollout.tasks_per_step=2", "rollout.group_size=2", "rollout.max_response_tokens=8"]
TEMPLATE_WITH_TOOLS = (
    "{% if tools %}{{ tools | tojson }}{% endif %}"
    "{% for message in messages %}<|im_start|>{{ message.role }}\n{{ message.content }}"
    "{% for call in message.tool_calls %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}"
    "<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


def tiny_model(folder: Path) -> Path:
    """The demo's model, with a chat template that offers tools."""
    package = Path(importlib.util.find_spec("craft").origin).parent
    shutil.copytree(package / "demo/model", folder, dirs_exist_ok=True)
    (folder / "chat_template.jinja").write_text(TEMPLATE_WITH_TOOLS)
    return folder


def with_overrides(commands: str, overrides: list[str]) -> str:
    """Adds them to each craft command that reads a model's name from its overrides."""
    return f"""
        craft() {{
            case $1 in train | check | hints) set -- "$@" {shlex.join(overrides)} ;; esac
            command craft "$@"
        }}
        {commands}"""


def run(commands: str, folder: Path, overrides: list[str]) -> str:
    """What they printed. Exits if any of them fails."""
    print(f"$ {commands}", end="", flush=True)
    shell = ["bash", "-euo", "pipefail", "-c", with_overrides(commands, overrides)]
    done = subprocess.run(shell, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    print(done.stdout, flush=True)
    if done.returncode:
        sys.exit(f"In {folder}, this failed with exit code {done.returncode}:\n{commands}")
    return done.stdout


def as_shown(output: str, folder: Path) -> str:
    """With paths relative to the folder, and lines no longer than the manual's."""
    shown = []
    for line in output.replace(f"{folder}/", "").replace(str(folder), ".").splitlines():
        indent = " " * (len(line) - len(line.lstrip()) + 2)
        shown += textwrap.wrap(line, 120, subsequent_indent=indent) or [""]
    return "".join(f"{line}\n" for line in shown)


def follow(page: Path, scratch: Path, small: bool) -> str:
    """The page, with the output of this run in place of its own."""
    name = page.parent.name if page.name == "README.md" else page.stem
    folder, overrides = shutil.copytree(EXAMPLES / name, scratch / name), []
    if small:
        # The tutorial keeps its sizes: its warning needs five steps, and its resume needs more.
        overrides = [f"model.path={tiny_model(scratch / 'model')}", *(ONE_STEP if name != "tutorial" else [])]

    def with_new_output(step: re.Match[str]) -> str:
        output = run(step["commands"], folder, overrides)
        if step["output"] is None:
            return step[0]
        return f"{step.string[step.start() : step.start('output')]}{as_shown(output, folder)}```\n"

    followed, steps = STEP.subn(with_new_output, page.read_text())
    if not steps:
        sys.exit(f"{page} has no sh block to run.")
    return followed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    size = parser.add_mutually_exclusive_group(required=True)
    size.add_argument("--small", action="store_true", help="use a tiny model, which needs no download")
    size.add_argument(
        "--record", action="store_true", help="run at full size, and put the output on the page"
    )
    parser.add_argument("scratch", type=Path, metavar="FOLDER", help="where the copies are made")
    parser.add_argument("pages", type=Path, nargs="+", metavar="PAGE")
    options = parser.parse_args()
    os.environ["PYTHONUNBUFFERED"] = "1"  # Keeps both streams in the order that a terminal shows.
    os.environ["HF_HUB_DISABLE_PROGRESS_BARS"] = "1"
    for page in options.pages:
        followed = follow(page.resolve(), options.scratch.resolve(), options.small)
        if options.record:
            page.write_text(followed)


if __name__ == "__main__":
    main()
