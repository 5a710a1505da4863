"""Prints the groups in a rollout record: python replies.py RUN/rollouts/step_000001.jsonl"""

import json
import sys
from itertools import groupby
from pathlib import Path

episodes = [json.loads(line) for line in Path(sys.argv[1]).read_text().splitlines()]
for task, group in groupby(episodes, key=lambda episode: episode["task"]):
    print(task)
    for episode in group:
        author, reply = episode.get("author", "student"), episode["turns"][0]["response"]
        print(f"  {author:<8} reward {episode['reward']:g}  {reply!r}")
