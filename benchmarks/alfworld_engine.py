"""Times one group of ALFWorld episodes on our engine and on the official one.

    python benchmarks/alfworld_engine.py --data FOLDER_OF_GAMES

A group is one load, then a reset and a seeded random walk for each episode. Every group runs in a
new process, so our engine pays for compiling the domain and grammar too. Imports are not timed.
The official engine is loaded once for the whole group, which is the cheapest way to use it.
"""

import argparse
import importlib
import multiprocessing
import os
import random
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from craft.envs.alfworld import GameState, load_game
from craft.envs.alfworld.official import OfficialGame

ENGINES = {"craft": load_game, "textworld": OfficialGame}


def play_group(engine: str, path: Path, episodes: int, steps: int) -> tuple[float, float, list[GameState]]:
    """Seconds, the process's peak memory in MB, and all that the game showed."""
    if engine == "textworld":
        importlib.import_module("alfworld.agents.environment.alfred_tw_env")
        importlib.import_module("textworld.envs.pddl")
    rng, states = random.Random(0), []
    start = time.perf_counter()
    game = ENGINES[engine](path)
    for _ in range(episodes):
        states.append(game.reset())
        for _ in range(steps):
            states.append(game.step(rng.choice(states[-1].admissible)))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return seconds, peak, states


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, default=os.environ.get("CRAFT_TEST_DATA"))
    parser.add_argument("--games", type=int, default=2, help="drawn at random, one group each")
    parser.add_argument("--episodes", type=int, default=8)
    parser.add_argument("--steps", type=int, default=50)
    options = parser.parse_args()
    paths = sorted(options.data.rglob("game.tw-pddl")) if options.data else []
    if len(paths) < options.games:
        parser.error(f"--data or CRAFT_TEST_DATA must name a folder with {options.games} games or more")

    seconds: dict[str, list[float]] = {engine: [] for engine in ENGINES}
    peaks: dict[str, list[float]] = {engine: [] for engine in ENGINES}
    for path in random.Random(0).sample(paths, options.games):
        transcripts = []
        for engine in ENGINES:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                job = pool.submit(play_group, engine, path, options.episodes, options.steps)
                elapsed, peak, states = job.result()
            seconds[engine].append(elapsed)
            peaks[engine].append(peak)
            transcripts.append(states)
        if transcripts[0] != transcripts[1]:
            sys.exit(f"The engines disagree on {path}")
        print(path.parent.parent.name, *(f"{engine} {seconds[engine][-1]:.3f} s" for engine in ENGINES))

    print(f"\nload + {options.episodes} episodes x {options.steps} steps; the transcripts are equal")
    for engine in ENGINES:
        median = statistics.median(seconds[engine])
        print(f"{engine:<10} median {median:8.3f} s   peak {max(peaks[engine]):.0f} MB")
    ratios = [theirs / ours for ours, theirs in zip(seconds["craft"], seconds["textworld"], strict=True)]
    print(f"speed-up   median {statistics.median(ratios):.0f}x, least {min(ratios):.0f}x")


if __name__ == "__main__":
    main()
