from functools import cache
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import get_class
from omegaconf import OmegaConf

from craft.methods import Coefficients, ScoredGroup, Tokens

CONFIGS = Path(__file__).parents[1] / "configs"


@pytest.fixture(scope="session")
def composed():
    """The `method` and `ablation` groups alone, under a base KL weight of 0.01."""

    @cache
    def composed(method, *overrides):
        with initialize_config_dir(str(CONFIGS), version_base=None):
            weights = ["+kl_weight=0.01", "+entropy_weight=auto"]
            return compose(overrides=[f"+method={method}", *weights, *overrides])

    return composed


@pytest.fixture(scope="session")
def build(composed):
    def build(method, *overrides, **changes):
        merged = OmegaConf.merge(
            OmegaConf.to_container(composed(method, *overrides).method, resolve=True), changes
        )
        settings = OmegaConf.to_container(merged)
        return get_class(settings.pop("_target_"))(**settings)

    return build


@pytest.fixture(scope="session")
def make_group():
    """From `episodes[i][turn] = (advantage, gaps)`."""

    def make_group(episodes, dtype=torch.float64):
        rows = [
            (i, number, offset, advantage, gap)
            for i, turns in enumerate(episodes)
            for number, (advantage, gaps) in enumerate(turns)
            for offset, gap in enumerate(gaps)
        ]
        episode, turn, offset, advantage, gap = torch.tensor(rows, dtype=dtype).reshape(-1, 5).T
        return ScoredGroup(episode.long(), turn.long(), offset.long(), advantage, 0 * offset - 2, gap - 2)

    return make_group


@pytest.fixture
def tokens():
    """Spread widely enough to reach every clip and every region of Pillar 3."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(8, 400, generator=generator, dtype=torch.float64)
    logp = -3 - noise[0].abs()
    return Tokens(
        logp=logp.clone().requires_grad_(),
        entropy=noise[1].abs().requires_grad_(),
        old=logp + noise[2],
        advantage=noise[3],
        ref=logp + 1.5 * noise[4],
        teacher=logp + noise[5],
        credit=noise[6].tanh() * (torch.arange(400) % 5 > 0),
        rival=(logp + noise[7]).requires_grad_(),
    )


@pytest.fixture(scope="session")
def at_step():
    """The coefficients of a run whose controller, if it has one, has not moved."""

    def at_step(method, step=1):
        law = method.control_law
        return Coefficients(
            step, *(law.coefficients(law.initial_ema) if law else method.fixed_coefficients())
        )

    return at_step
