"""The checkpoint file: Lightning's layout, with an entry of ours under `craft`.

It is one file of whole tensors, for the trained parameters only. So it is written atomically, resumes under
any strategy and number of ranks, and is small with LoRA.
"""

import io
import logging
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import CheckpointIO

from craft.config import flatten
from craft.errors import CraftError
from craft.files import secrets
from craft.files.text import write_atomically
from craft.policy.weights import laid_out_like, trained_parameters, whole

log = logging.getLogger(__name__)

VERSION = 1


def loadable_states(states: Mapping[str, object]) -> dict[str, object]:
    """Leaves out a callback's state if `read_checkpoint` would refuse the whole file for it."""
    kept = {}
    for name, state in states.items():
        try:
            torch.save(state, buffer := io.BytesIO())
            torch.load(io.BytesIO(buffer.getvalue()), map_location="cpu", weights_only=True)
        except (pickle.PickleError, AttributeError, TypeError):
            log.warning("The state of %s is not saved: it must be tensors and plain Python data.", name)
        else:
            kept[name] = state
    return kept


def write_checkpoint(checkpoint: dict[str, Any], path: Path) -> None:
    with write_atomically(path) as stream:
        try:
            torch.save(checkpoint, stream)
        except RuntimeError as error:  # How torch reports a failed write.
            raise CraftError(f"Cannot write {path}: {error.__context__ or error}") from error


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Runs no code from the file. Tensors are mapped, and read only when used."""
    if not path.is_file():
        raise CraftError(
            f"ckpt_path={path} is not a file. A run keeps its newest checkpoint in checkpoints/last.ckpt."
        )
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except pickle.UnpicklingError as error:
        raise CraftError(
            f"{path} is not a CRAFT checkpoint: it holds more than tensors and plain data."
        ) from error
    except (RuntimeError, OSError, ValueError, EOFError) as error:
        raise CraftError(f"{path} is not a CRAFT checkpoint, or it is damaged.") from error
    ours = checkpoint.get("craft") if isinstance(checkpoint, dict) else None
    if not isinstance(ours, dict) or not isinstance(ours.get("version"), int):
        raise CraftError(f"{path} is not a CRAFT checkpoint. Give Hugging Face weights as model.path.")
    if ours["version"] > VERSION:
        raise CraftError(
            f"{path} has format {ours['version']}, and this release reads {VERSION}. Upgrade craft."
        )
    learn_stored(ours)
    return checkpoint


def learn_stored(entry: Mapping[str, Any]) -> None:
    """A checkpoint of an earlier release may hold secrets, which must go no further."""
    secrets.learn_environment()
    secrets.learn([entry.get("config"), entry.get("identity")])


class CheckpointFile(CheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: object = None
    ) -> None:
        write_checkpoint(checkpoint, Path(path))

    def load_checkpoint(
        self, path: str | Path, map_location: object = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: str | Path) -> None:
        Path(path).unlink(missing_ok=True)


def differences(before: Mapping[str, object], now: Mapping[str, object]) -> list[str]:
    old, new = flatten(before), flatten(now)
    return [
        f"{key} was {old.get(key, 'unset')!r} and is now {new.get(key, 'unset')!r}"
        for key in old | new
        if old.get(key) != new.get(key)
    ]


@torch.no_grad()
def restore_weights(policy: torch.nn.Module, checkpoint: Mapping[str, Any]) -> None:
    parameters = {f"policy.{name}": value for name, value in trained_parameters(policy).items()}
    saved = checkpoint["state_dict"]
    for name in sorted(parameters.keys() | saved.keys()):
        if name not in saved or name not in parameters or saved[name].shape != parameters[name].shape:
            raise CraftError(f"The checkpoint does not fit this model: they differ in {name}.")
    # Their bits beyond bfloat16 began as noise, which only a policy that rounds them may keep.
    to_round = set(checkpoint.get("dithered", ())) - set(dithered_names(policy))
    for name, parameter in parameters.items():
        value = saved[name].bfloat16().float() if name in to_round else saved[name]
        parameter.copy_(laid_out_like(parameter, value))


def dithered_names(policy: torch.nn.Module) -> list[str]:
    return sorted(f"policy.{name}" for name in getattr(policy, "dithered", ()))


def gather_tensors(checkpoint: dict[str, Any], module: torch.nn.Module, keep: bool) -> None:
    """Makes weights and moments whole, on the rank that will `keep` them. All ranks call it together."""

    def gathered(tensors: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        made = ((name, whole(tensor)) for name, tensor in tensors.items())
        return {name: tensor.cpu() for name, tensor in made if keep}

    checkpoint["state_dict"] = gathered(trained_parameters(module))
    for optimizer in checkpoint.get("optimizer_states", ()):
        optimizer["state"] = {index: gathered(moments) for index, moments in optimizer["state"].items()}


def lay_out_moments(checkpoint: dict[str, Any], policy: torch.nn.Module) -> None:
    """Makes the optimiser's state this rank's own copy, for Lightning to load."""
    parameters = list(trained_parameters(policy).values())
    for index, moments in checkpoint["optimizer_states"][0]["state"].items():
        for name, value in moments.items():
            moments[name] = value.clone() if name == "step" else laid_out_like(parameters[index], value)
