"""The work of `craft audit`."""

import logging
from pathlib import Path
from typing import Any

from craft.commands.auditing.figures import rankings
from craft.commands.auditing.measuring import measure_tokens
from craft.commands.auditing.probe import Probe
from craft.commands.saved.opening import open_config, started
from craft.config import read_settings
from craft.experiment import resolve
from craft.experiment.parts import build_method

log = logging.getLogger(__name__)


def audit(overrides: list[str], config_dir: Path | None, tokens: int, rerolls: int) -> dict[str, Any] | None:
    """The result, on the first rank only."""
    saved, config = open_config(overrides, config_dir)
    if (given := read_settings(config)).teacher.hint == "skills" and given.skills.path is None:
        log.warning(
            "There is no skills.path, so the teacher is shown a successful sibling: another episode that "
            "solved the same task (teacher.hint=sibling)."
        )
        config.teacher.hint = "sibling"
    experiment = resolve(config, method=Probe(build_method(given)))
    with started(experiment, saved) as engine:
        rows = measure_tokens(engine, tokens, rerolls)
    if engine.scorer.ranks.rank:
        return None
    settings = experiment.settings
    return {
        "checkpoint": saved and str(saved.path),
        "step": saved and saved.step,
        "model": settings.model.path,
        "env": settings.env["_target_"],
        "method": settings.method,
        "teacher": dict(settings.teacher),
        "seed": settings.seed,
        "rerolls": rerolls,
        "against_advantage": rankings(rows, "measured_advantage"),
        "against_target": rankings(rows, "target"),
        "tokens": rows,
    }
