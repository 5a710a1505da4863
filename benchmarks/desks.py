"""SmolLM2-135M calls a tool to find the desk for a CLINC150 message, and replies with the desk's number.

    python benchmarks/desks.py --data FOLDER --out runs/desks --domain travel

FOLDER is that of intents.py. The prompt does not list the topics, and each task has numbers of its own.
Each topic has a pair of worked episodes. A task's hint is the pair whose words are most like its message.
So a hint does not give the final reply, and is often of the wrong topic. Finished runs are not run again.
"""

import argparse
import json
import random
import re
from collections import defaultdict
from pathlib import Path
from statistics import fmean

import bm25s
from intents import ROWS, add_options, success

from craft.commands.console import quiet_libraries
from craft.envs import Action, Environment, Observation, Task

STEPS = 20
SFT_STEPS = 12  # A step of sft has one episode a task, and a step of grpo has four.
SFT = [f"steps={SFT_STEPS}", "method.column=replies"]  # There is no such column, so the expert writes them.
SETTINGS = [
    "experiment=own_task",
    "prompt.system='Call desk(topic) for the message. Then reply with the number of that desk.'",
    "teacher.hint_column=examples",
    "prompt.mode=chat",
    "prompt.template='{{ task }}'",
    "prompt.next_template='{{ observation }}'",
    "rollout.tasks_per_step=8",
    "rollout.max_turns=2",
    "rollout.max_response_tokens=8",
]


def words(text: str) -> list[str]:
    return re.findall(r"\w+", text)


def right_call(task: Task) -> str:
    return f"desk({task.data['topic']})"


def answer(task: Task) -> str:
    return task.data["desks"][task.data["topic"]]


def result(number: str) -> str:
    return f"Number: {number}"


class Desks(Environment):
    stop = ()

    def __init__(self, data: Path, domain: str, only_examples: bool = False) -> None:
        self.splits = {split: self._read(data / f"{domain}_{split}.jsonl") for split in ("train", "test")}
        by_topic = defaultdict(list)
        for task in self.splits["train"]:
            by_topic[task.data["topic"]].append(task)
        self.pairs = [tasks[-2:] for tasks in by_topic.values()]
        examples = [task for pair in self.pairs for task in pair]
        others = [task for task in self.splits["train"] if task not in examples]
        self.splits["train"] = examples if only_examples else others
        self.index = bm25s.BM25()
        texts = [f"{first.text} {second.text} {first.data['topic']}" for first, second in self.pairs]
        self.index.index([words(text) for text in texts], show_progress=False)

    @staticmethod
    def _read(path: Path) -> list[Task]:
        rows = [json.loads(line) for line in path.read_text().splitlines()]
        topics = sorted({row["intent"].replace("_", " ") for row in rows})
        tasks = []
        for line, row in enumerate(rows):
            name = f"{path.stem}-{line}"
            numbers = map(str, random.Random(name).sample(range(10, 100), len(topics)))
            desks, topic = dict(zip(topics, numbers, strict=True)), row["intent"].replace("_", " ")
            tasks.append(Task(name, f'Message: "{row["text"]}"', data={"desks": desks, "topic": topic}))
        return tasks

    def tasks(self, split):
        return self.splits[split]

    def parse(self, response):
        return Action(response.strip())

    def play(self, task):
        call = re.fullmatch(r"desk\((.*)\)", (yield Observation("")))
        right = False
        if call and call[1] in task.data["desks"]:
            right = (yield Observation(result(task.data["desks"][call[1]]))) == answer(task)
        yield Observation("", reward=float(right), done=True, success=right)

    def expert(self, task, history, observation):
        return answer(task) if history else right_call(task)

    def nearest(self, task: Task) -> list[Task]:
        return self.pairs[self.index.get_scores(words(task.text)).argmax()]

    def cell(self, task, column):
        if column != "examples":
            return None
        return [
            {"role": role, "content": content}
            for e in self.nearest(task)
            for role, content in (
                ("user", e.text),
                ("assistant", right_call(e)),
                ("user", result(answer(e))),
                ("assistant", answer(e)),
            )
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_options(parser, ["guided", "sft_then_grpo", "grpo"])
    options = parser.parse_args()
    quiet_libraries()
    task, examples = (Desks(options.data, options.domain, only) for only in (False, True))
    tasks = task.tasks("train")
    right = fmean(task.nearest(t)[0].data["topic"] == t.data["topic"] for t in tasks)
    print(f"{options.domain}: {right:.0%} of the hints have the task's topic", flush=True)
    for row in options.rows:
        place = options.out / f"{options.domain}_{row}"
        warm_start = (examples, SFT) if row == "sft_then_grpo" else None
        steps = STEPS - SFT_STEPS // 4 if warm_start else STEPS
        settings = [*SETTINGS, *ROWS[row], f"steps={steps}", *options.set]
        found = [success(task, settings, seed, place / str(seed), warm_start) for seed in options.seeds]
        print(f"{options.domain}, {row}:", *(f"{value:.1%}" for value in found), flush=True)


if __name__ == "__main__":
    main()
