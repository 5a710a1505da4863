import random
import statistics

import pytest
import torch

from craft.objectives.advantage import group_advantages
from craft.objectives.aggregation import token_weights


def advantages(scores, episodes, over):
    return group_advantages(torch.tensor(scores, dtype=torch.float64), torch.tensor(episodes), over).tolist()


@pytest.mark.parametrize("over", ["turns", "episodes"])
def test_advantages_equal_a_plain_loop(over):
    rng = random.Random(0)
    for _ in range(50):
        episodes = [i for i in rng.sample(range(20), rng.randint(2, 8)) for _ in range(rng.randint(1, 5))]
        scores = [rng.uniform(0, 10) for _ in episodes]
        sample = scores if over == "turns" else [scores[episodes.index(i)] for i in set(episodes)]
        expected = [(s - statistics.mean(sample)) / (statistics.stdev(sample) + 1e-6) for s in scores]
        assert advantages(scores, episodes, over) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("over", ["turns", "episodes"])
@pytest.mark.parametrize("score", [-0.1, 0.0, 9.9, 1 / 3])
def test_equal_scores_give_exactly_zero(over, score):
    for turns in range(2, 60):
        assert advantages([score] * turns, list(range(turns)), over) == [0.0] * turns


@pytest.mark.parametrize("over", ["turns", "episodes"])
def test_an_episode_without_a_sibling_has_no_advantage(over):
    assert advantages([10.0], [0], over) == [0]
    assert advantages([10.0, 9.9], [0, 0], over) == [0, 0]


def test_a_later_penalty_is_not_divided_by_epsilon():
    assert advantages([0.0, -0.1, 0.0], [0, 0, 1], "episodes") == [0.0, -0.1, 0.0]


def test_token_weights_give_the_two_means():
    turns = [[1.0, 2.0, 6.0], [], [10.0], [4.0, 8.0]]
    lengths = torch.tensor([len(turn) for turn in turns])
    for mode, expected in {"token_mean": 31 / 6, "turn_mean": (3 + 10 + 6) / 3}.items():
        weights = token_weights(lengths, mode)
        assert weights.dtype == torch.float64
        total = sum(weight * sum(turn) for weight, turn in zip(weights.tolist(), turns, strict=True))
        assert total == pytest.approx(expected, abs=1e-12)
        assert token_weights(torch.tensor([0, 0]), mode).tolist() == [0, 0]
