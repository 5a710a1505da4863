"""What a run's folder and its checkpoints say of it."""

from collections.abc import Mapping
from typing import Any

from omegaconf import OmegaConf

from craft.config import flatten
from craft.config.released import TASKS
from craft.config.settings import Node
from craft.config.variables import MARKS, learn_secrets
from craft.experiment.value import Experiment
from craft.files import secrets
from craft.runs.folder import RunFolder


def describe(run: RunFolder, experiment: Experiment) -> None:
    run.describe(_description(experiment), _identity(experiment, flatten(run.resumed.get("identity", {}))))


def _description(experiment: Experiment) -> dict[str, Any]:
    resolved: Any = OmegaConf.to_container(experiment.config, resolve=True)
    resolved["sampler"] = experiment.sampler_node
    resolved["model"]["revision"] = experiment.source.commit
    if experiment.teacher_source:
        resolved["teacher"]["revision"] = experiment.teacher_source.commit
    resolved["update"]["lr"] = experiment.settings.update.lr
    resolved["method"] = _method_node(experiment)
    env = experiment.env
    found = {"facts": env.facts(), "caveats": env.caveats(), TASKS: experiment.tasks.evaluated_digest}
    secrets.learn(found)
    marks = learn_secrets(experiment.config)
    return resolved | found | ({MARKS: marks} if marks else {})


def _method_node(experiment: Experiment) -> Node:
    """With the number that `auto` stands for, which a resume then keeps."""
    node = experiment.settings.method
    is_open = node.get("entropy_weight") == "auto"
    return node | {"entropy_weight": experiment.method.entropy_weight} if is_open else node  # type: ignore[attr-defined]


def _identity(experiment: Experiment, before: Mapping[str, Any]) -> dict[str, object]:
    """What must stay the same for a resumed run to be the same run. `before` is from its checkpoint."""
    weights = experiment.source.fingerprint(before.get("model.weights"))
    settings, lora = experiment.settings, experiment.settings.model.lora
    began = {"adapter": experiment.adapter.fingerprint()} if experiment.adapter else {}
    return {
        "teacher": _teacher(experiment, before.get("teacher.path")) if experiment.has_teacher else {},
        "model": {"weights": weights, "lora": dict(lora) if lora.rank else {"rank": 0}, **began},
        "method": _method_node(experiment),
        "seed": settings.seed,
        "env": {"_target_": settings.env["_target_"], **experiment.env.facts()},
        **experiment.tasks.trained_digests,
    }


def _teacher(experiment: Experiment, stored_fingerprint: object) -> dict[str, object]:
    """Where another model lies does not matter, and what it is does."""
    teacher, source = experiment.settings.teacher, experiment.teacher_source
    unread = {"revision"} if teacher.hint == "column" else {"revision", "hint_column"}
    return teacher.model_dump(exclude=unread) | {"path": source and source.fingerprint(stored_fingerprint)}
