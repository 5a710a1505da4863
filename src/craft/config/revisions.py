"""Keeps a stored run on the commits of the hub models that it began with."""

import logging
import re
from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig

log = logging.getLogger(__name__)

_COMMIT = re.compile("[0-9a-f]{40}")
_PINNED = (
    ("model", "path", "revision"),
    ("model", "adapter", "adapter_revision"),
    ("teacher", "path", "revision"),
)


def hold_revisions(config: DictConfig, stored: Mapping[str, Any], resuming: bool) -> None:
    """`stored` is the run's config. Its commit holds for the same path, unless `config` asks for another.

    A resume may repeat the run's overrides, so there a branch or a tag means what it meant at first.
    """
    model, began = config.model, stored.get("model") or {}
    if resuming and model.path == began.get("adapter") and model.adapter in (None, model.path):
        # The adapter stands for its base.
        model.adapter, model.adapter_revision = model.path, model.revision
        model.path, model.revision = began["path"], None
    for name, path, revision in _PINNED:
        now, before = config[name], stored.get(name) or {}
        commit = before.get(revision)
        if now[path] != before.get(path) or not _COMMIT.fullmatch(str(commit)):
            continue
        if now[revision] is None:
            now[revision] = commit
        elif resuming and not _COMMIT.fullmatch(str(now[revision])):
            log.info("%s.%s stays %s, as it was when this run began.", name, revision, commit)
            now[revision] = commit


def without_revisions(stored: Mapping[str, Any]) -> dict[str, Any]:
    """As the base of a config whose paths may change: a commit belongs to one repository."""
    return dict(stored) | {
        name: stored[name] | {"revision": None}
        for name in ("model", "teacher")
        if isinstance(stored.get(name), dict)
    }
