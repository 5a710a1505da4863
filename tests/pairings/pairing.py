"""The runs of one environment with one method, which all the invariants share."""

import io
import logging
import os
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from copy import deepcopy
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from random import Random
from unittest.mock import patch

import torch
from hydra.utils import get_class
from pairings.kinds import SECRETS, USERS
from pairings.mishaps import KEY, PASSWORD, RETRIES, Flaws, Mishaps, service_url
from pairings.witness import MAX_TURNS, Rigging, WatchedEpisodes, Witness
from support import ROOT

import craft
from craft.config import compose
from craft.errors import CraftError

STEPS, TASKS, GROUP, SAMPLES = 3, 4, 3, 2
_COMMON = f"""
    experiment=own_task sampler=transformers trainer=cpu steps={STEPS}
    sampler._target_=pairings.witness.WatchedSampler skills.path={ROOT / "tests/parity_skills"}
    rollout.tasks_per_step={TASKS} rollout.group_size={GROUP} rollout.retries={RETRIES}
    rollout.max_turns={MAX_TURNS} rollout.max_response_tokens=3 prompt.max_tokens=2048
    update.lr=1e-2 update.mini_batch_turns=256
    evaluation.samples={SAMPLES} evaluation.temperature=1.0 evaluation.every=0 evaluation.with_skills=false
    callbacks.records.groups=null +callbacks.notifier={{_target_:{USERS}.Notifier,{SECRETS}}}
"""


@dataclass
class Run:
    folder: Path
    witness: Witness
    mishaps: Mishaps
    output: str
    files: dict[Path, bytes]
    """As the run left them."""
    error: CraftError | None
    saved_step: int


@contextmanager
def _captured():
    """All that is printed or logged, also to a handler of the user's own."""
    output = io.StringIO()
    handler = logging.StreamHandler(output)
    logging.root.addHandler(handler)
    try:
        with redirect_stdout(output), redirect_stderr(output):
            yield output
    finally:
        logging.root.removeHandler(handler)


@cache
def _class_of(group, overrides):
    return get_class(compose(overrides.split())[group]._target_)


class Pairing:
    def __init__(self, kind, method, seed, folder, speaker, with_report):
        self.kind, self.method, self.flaws, self.folder = kind, method, Flaws(seed), folder
        model_folder, self.tokenizer, self.model = speaker
        self.secrets, self._with_report = [], with_report
        self._overrides = f"{_COMMON} {kind.overrides} {method.overrides} model.path={model_folder}"
        self._method_class = _class_of("method", method.overrides)
        self.rigging = Rigging(kind, _class_of("env", kind.overrides))

    @cached_property
    def straight(self):
        """Replies make episodes fail, and nothing else goes wrong. Every step's checkpoint is kept."""
        keeping = ["callbacks.checkpoints.every=1", "callbacks.checkpoints.keep_every=1"]
        report = [] if self._with_report else ["callbacks.report=null"]
        run = self._train("straight", Mishaps(self.flaws), *keeping, *report)
        if run.error:
            raise run.error
        return run

    @cached_property
    def broken(self):
        """The same run through outages that pass. It is stopped at a random call, and then resumed."""
        random, calls = Random(self.flaws.seed), self.straight.mishaps.calls
        stop = random.randrange(self.straight.witness.calls_in_first_batch, calls - TASKS)
        cause = random.choice(["down_from", "not_finite_from"])
        first = Mishaps(self.flaws, random.sample(range(1, stop), RETRIES), **{cause: stop})
        second = Mishaps(self.flaws, random.sample(range(1, calls // 2), RETRIES))
        return [
            self._train("broken", first, "callbacks.report=null"),
            self._train("broken", second, "callbacks.report=null", "ckpt_path=last"),
        ]

    def _train(self, name, mishaps, *overrides):
        """Each run has new secrets, as after a renewal."""
        random, folder, error = Random(f"{self.flaws.seed} {self.secrets}"), self.folder / name, None
        secrets = {variable: f"x7{random.randbytes(8).hex()}" for variable in (KEY, PASSWORD)}
        self.secrets += secrets.values()
        Mishaps.current, Witness.current = mishaps, (witness := Witness())
        with ExitStack() as stack:
            stack.enter_context(patch.dict(os.environ, secrets))
            stack.enter_context(patch("craft.envs.outages.FIRST_PAUSE", 0))
            stack.enter_context(self.rigging.in_place())
            stack.enter_context(witness.watching(self._method_class))
            output = stack.enter_context(_captured())
            given = [*self._overrides.replace("URL", service_url()).split(), *overrides, f"run_dir={folder}"]
            try:
                craft.train(*given, callbacks=[witness], metrics={"watched": WatchedEpisodes()})
            except CraftError as stop:
                error = stop
        last = folder / "checkpoints/last.ckpt"
        saved_step = torch.load(last, weights_only=True)["global_step"] if last.exists() else 0
        files = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
        return Run(folder, witness, mishaps, output.getvalue(), files, error, saved_step)

    def model_before(self, step):
        """A plain transformers model with the weights that began the step."""
        model = deepcopy(self.model)
        if step > 1:
            (path,) = self.straight.folder.glob(f"checkpoints/step_*0{step - 1}.ckpt")
            saved = torch.load(path, weights_only=True)["state_dict"]
            model.load_state_dict({name.removeprefix("policy.model."): saved[name] for name in saved})
        return model
