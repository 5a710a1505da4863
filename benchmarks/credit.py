"""Pillar 1 for one step of the paper's size, beside the bare formula for episodes of one length.

python benchmarks/credit.py
"""

import argparse
import resource
import statistics
import time

import torch

from craft.methods import ScoredGroup
from craft.methods.craft import Craft


def make_group(episodes: int, turns: int, tokens: int) -> ScoredGroup:
    places = torch.cartesian_prod(torch.arange(episodes), torch.arange(turns), torch.arange(tokens))
    episode, turn, offset = places.T.contiguous()
    old = -torch.rand(len(episode))
    advantage = torch.randn(episodes, turns)[episode, turn]
    return ScoredGroup(episode, turn, offset, advantage, old, old + 0.5 * torch.randn_like(old))


def bare_credit(group: ScoredGroup) -> torch.Tensor:
    """A floor for the time: no alignment, no missing siblings, no fallback."""
    size = int(group.episode.max()) + 1
    gap = (group.teacher.double() - group.old.double()).view(size, -1)
    advantage = group.advantage.double().view(size, -1)
    rows = []
    for own in range(size):
        others = torch.arange(size) != own
        rows.append((gap[others].softmax(0) * advantage[others]).sum(0) - advantage[own])
    return (2 * torch.sigmoid(5 * torch.cat(rows)) - 1).float()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"groups": 16, "episodes": 8, "turns": 50, "tokens": 100, "repeats": 7}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    torch.manual_seed(0)
    groups = [make_group(args.episodes, args.turns, args.tokens) for _ in range(args.groups)]
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    method = Craft()
    sides = {"Craft.credit": method.credit, "bare formula": bare_credit}
    seconds = {name: [] for name in sides}
    for _ in range(args.repeats):
        results = []
        for name, credit_of in sides.items():
            start = time.perf_counter()
            credit = torch.cat([credit_of(group) for group in groups])
            method.credit_metrics(credit, torch.cat([group.advantage for group in groups]))
            seconds[name].append(time.perf_counter() - start)
            results.append(credit)
        torch.testing.assert_close(*results)
    print(f"{len(credit):,} tokens, {torch.get_num_threads()} thread(s), credit and its metrics")
    for name, times in seconds.items():
        print(f"{name}: median {1000 * statistics.median(times):.0f} ms")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"peak memory {peak / 1024:.0f} MB, {(peak - before) / 1024:.0f} MB of it beyond the inputs")


if __name__ == "__main__":
    main()
