"""WebShop: time a step, and memory with 128 live episodes. Each line is measured in a new process.

python benchmarks/webshop.py --data-dir FOLDER [--copies 100]
"""

import argparse
import json
import os
import random
import resource
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from craft.envs import Task
from craft.envs.webshop import WebShop, load_shop
from craft.envs.webshop.nouns import NounChoice, resolve
from craft.envs.webshop.sources import Sources

LIVE_EPISODES = 128


def peak_megabytes() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


def episode(env: WebShop, task: Task, rng: random.Random) -> Iterator[tuple[str, float]]:
    """Search, look at a product, search again in other words, choose two options, buy. Yields each time."""
    play = env.play(task)
    page = next(play)

    def any_of(actions: Sequence[str]) -> str:
        return rng.choice(actions or ["click[nothing]"])

    words = task.text.split()
    script: list[tuple[str, Callable[[], str]]] = [
        ("search", lambda: f"search[{task.text}]"),
        ("click", lambda: any_of(page.actions[2:])),
        ("click", lambda: "click[features]"),
        ("click", lambda: "click[back to search]"),
        ("search", lambda: f"search[{' '.join(rng.sample(words, len(words) * 2 // 3))}]"),
        ("click", lambda: any_of(page.actions[2:])),
        ("click", lambda: any_of(page.actions[6:])),
        ("click", lambda: any_of(page.actions[6:])),
        ("purchase", lambda: "click[buy now]"),
    ]
    for kind, choose in script:
        action = choose()
        start = time.perf_counter()
        page = play.send(action)
        yield kind, time.perf_counter() - start


def steps(folder: Path, nouns: NounChoice, rounds: int) -> str:
    env, rng = WebShop(folder, nouns=nouns), random.Random(0)
    tasks = env.tasks("train")
    by_kind, means = defaultdict(list), []
    for _ in range(rounds):
        live = [episode(env, task, rng) for task in rng.sample(tasks, LIVE_EPISODES)]
        timed = [step for turn in zip(*live, strict=True) for step in turn]
        means.append(statistics.mean(seconds for _, seconds in timed))
        for kind, seconds in timed:
            by_kind[kind].append(seconds)
    kinds = ", ".join(f"{kind} {statistics.mean(times) * 1e3:.3f}" for kind, times in by_kind.items())
    return (
        f"nouns={nouns}: {statistics.median(means) * 1e3:.3f} ms a step (median of {rounds} rounds; "
        f"first {means[0] * 1e3:.3f}; means: {kinds}), peak {peak_megabytes():.0f} MB"
    )


def build(folder: Path) -> str:
    start = time.perf_counter()
    catalogue = load_shop(folder, nouns="approximate").catalogue
    return (
        f"index of {len(catalogue.goal_counts('human')):,} products: {time.perf_counter() - start:.1f} s, "
        f"peak {peak_megabytes():.0f} MB, {catalogue.path.stat().st_size / 1e6:.0f} MB on disk"
    )


def enlarge(folder: Path, target: Path, copies: int) -> None:
    """The products again and again under new ASINs. Each adds two words, as a real vocabulary grows."""
    old, new = Sources.within(folder, "small"), Sources.within(target, "small")
    products, notes = (json.loads(path.read_bytes()) for path in old[:2])
    with new.products.open("w") as listing, new.attributes.open("w") as attributes:
        for number in range(copies * len(products)):
            product, asin = products[number % len(products)], f"C{number:09d}"
            copy = {**product, "asin": asin, "name": f"{product['name']} x{number} y{number}"}
            listing.write(("," if number else "[") + json.dumps(copy))
            attributes.write(("," if number else "{") + f'"{asin}": {json.dumps(notes[product["asin"]])}')
        listing.write("]")
        attributes.write("}")


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    data = os.environ.get("CRAFT_TEST_DATA")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, default=data and Path(data) / "webshop", required=not data)
    parser.add_argument("--rounds", type=int, default=9, help="of 128 episodes each")
    parser.add_argument("--nouns", nargs="+", choices=["approximate", "spacy"], help="default: all installed")
    parser.add_argument("--copies", type=int, default=0, help="also measure this many times the products")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["CRAFT_CACHE"] = scratch
        print(alone(build, options.data_dir))
        for nouns in options.nouns or sorted({"approximate", resolve("auto")}):
            print(alone(steps, options.data_dir, nouns, options.rounds))
        if options.copies:
            alone(enlarge, options.data_dir, Path(scratch), options.copies)
            print(alone(build, Path(scratch)))
            print(alone(steps, Path(scratch), "approximate", options.rounds))


if __name__ == "__main__":
    main()
