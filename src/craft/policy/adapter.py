"""A peft LoRA adapter that training goes on from."""

import logging
import pickle
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor
from transformers import AutoModelForCausalLM, PreTrainedModel

from craft.config import config_errors
from craft.config.settings import ChatTemplate, LoraOption, LoraSettings, ModelSettings
from craft.errors import CraftError, printable
from craft.files.fingerprints import sampled_digest
from craft.files.hub import files_in, find_on_hub, under_keys
from craft.files.text import read_text
from craft.policy.lora import add_adapters, is_adapter, matches
from craft.policy.model_files import read_json
from craft.policy.source import IsAdapter, ModelSource

log = logging.getLogger(__name__)

_CONFIG = "adapter_config.json"
_WEIGHTS = ("adapter_model.safetensors", "adapter_model.bin")
_TOKENIZER = ("chat_template.jinja", "tokenizer_config.json")
_NAMED_TEMPLATES = "additional_chat_templates/"
_READ = {"r", "lora_alpha", "target_modules", "base_model_name_or_path", "revision", *get_args(LoraOption)}
_WITHOUT_EFFECT = {
    "auto_mapping",
    "inference_mode",
    "peft_version",
    "task_type",
    "lora_dropout",
    "eva_config",
}
_WITHOUT_EFFECT |= {"fan_in_fan_out", "megatron_core", "qalora_group_size", "ensure_weight_tying"}
# Other beginnings, such as PiSSA's, also change the base model's weights.
_PLAIN = {
    "peft_type": ("LORA",),
    "bias": ("none",),
    "init_lora_weights": (True, "gaussian", "eva", "orthogonal"),
}


def _chat_template_in(folder: Path) -> ChatTemplate | None:
    """In any of the forms that transformers saves."""
    if (jinja := folder / _TOKENIZER[0]).is_file():
        named = {file.stem: read_text(file) for file in sorted(folder.glob(f"{_NAMED_TEMPLATES}*.jinja"))}
        return {"default": read_text(jinja), **named} if named else read_text(jinja)
    template = read_json(folder / _TOKENIZER[1]).get("chat_template")
    return {each["name"]: each["template"] for each in template} if isinstance(template, list) else template


@dataclass(frozen=True)
class Adapter:
    name: str
    commit: str | None
    config: dict[str, Any]
    weights: Path
    chat_template: ChatTemplate | None
    """That of a tokenizer which was saved beside it."""

    @classmethod
    def open(cls, name: str, revision: str | None) -> "Adapter":
        with under_keys("model.adapter", "model.adapter_revision"):
            hub, folder = find_on_hub(name, revision), Path(name).expanduser()
            files = hub.files if hub else files_in(folder)
            weights = next((file for file in _WEIGHTS if file in files), None)
            if _CONFIG not in files or weights is None:
                raise CraftError(f"model.adapter={name} needs peft's {_CONFIG} and {_WEIGHTS[0]}.")
            if hub:
                of_tokenizer = [file for file in files if file.startswith((*_TOKENIZER, _NAMED_TEMPLATES))]
                folder = hub.download([_CONFIG, weights, *of_tokenizer])[0].parent
        try:
            config, template = read_json(folder / _CONFIG), _chat_template_in(folder)
        except (ValueError, KeyError, TypeError) as error:
            raise CraftError(f"Cannot read the adapter at {name}: {error}") from error
        for key, value in config.items():
            if value and key not in _READ | _WITHOUT_EFFECT and value not in _PLAIN.get(key, ()):
                raise CraftError(
                    f"The adapter at {name} has {printable(f'{key}={value!r:.80}')}, and only plain LoRA can "
                    "be trained further. Merge it into its base with peft, and give that as model.path."
                )
        return cls(name, hub.commit if hub else None, config, folder / weights, template)

    @property
    def base(self) -> tuple[str, str | None]:
        """The name and the revision of the model that it says it is for."""
        return str(self.config.get("base_model_name_or_path")), self.config.get("revision")

    @cached_property
    def settings(self) -> LoraSettings:
        """All that it takes to build its layers again, so that a checkpoint can do without it."""
        config, targets = self.config, self.config.get("target_modules") or []
        if isinstance(targets, list):  # Scripts list the layers of several families at once.
            layers = [name.partition(".lora_")[0] for name in self._read()]
            targets = sorted(target for target in map(str, targets) if matches(target, layers))
        options = {key: config[key] for key in get_args(LoraOption) if config.get(key)}
        if config.get("layers_to_transform") == 0:
            options["layers_to_transform"] = [0]
        with config_errors(f"{self.name}: {_CONFIG}"):
            return LoraSettings(
                rank=config.get("r", 8), alpha=config.get("lora_alpha", 8), targets=targets, options=options
            )

    def fingerprint(self) -> str:
        return sampled_digest([self.weights])

    def check_against(self, base: ModelSource) -> None:
        with torch.device("meta"):
            model = AutoModelForCausalLM.from_config(deepcopy(base.config), trust_remote_code=False)
            try:
                add_adapters(model, self.settings)
            except CraftError as error:
                raise CraftError(f"The adapter at {self.name} does not fit {base.name}: {error}") from error
        self._matched(model, base.name)

    def load_into(self, model: PreTrainedModel) -> None:
        """Into layers that `settings` have made. Those may be in bfloat16, which would round the factors."""
        for parameter, tensor in self._matched(model, "the model"):
            parameter.data = tensor.to(torch.float32, copy=True)

    def _matched(self, model: PreTrainedModel, base: str) -> list[tuple[Tensor, Tensor]]:
        """peft's own loader passes over a tensor that it has no place for."""
        stored = self._read()
        places = {n.replace(".default.", "."): p for n, p in model.named_parameters() if is_adapter(n)}
        for name in sorted(stored.keys() | places.keys()):
            has, needs = (list(part[name].shape) if name in part else "nothing" for part in (stored, places))
            if has != needs:
                raise CraftError(
                    f"The adapter at {self.name} does not fit {base}: for {printable(name)} it has {has}, "
                    f"and the model takes {needs}. Give its own base as model.path, or merge it with peft."
                )
        return [(places[name], stored[name]) for name in places]

    def _read(self) -> dict[str, Tensor]:
        try:
            if self.weights.suffix == ".safetensors":
                tensors = load_file(self.weights)
            else:
                tensors = torch.load(self.weights, map_location="cpu", weights_only=True)
        except (SafetensorError, OSError, RuntimeError, EOFError, pickle.UnpicklingError) as error:
            raise CraftError(f"The adapter's {self.weights} is damaged. Fetch it again: {error}") from error
        return {name.removeprefix("base_model.model."): tensor for name, tensor in tensors.items()}


def open_model(model: ModelSettings) -> tuple[ModelSource, Adapter | None]:
    """`model.path` may name an adapter, which then names its base."""
    template = model.given_template
    if model.adapter is None:
        try:
            return ModelSource.describe(model.path, model.revision, template), None
        except IsAdapter:
            adapter = Adapter.open(model.path, model.revision)
        try:
            source = ModelSource.describe(*adapter.base, template)
        except CraftError as error:
            raise CraftError(
                f"{printable(str(error))}\nThat is the base which the adapter names. To choose another, "
                f"write model.path=BASE model.adapter={adapter.name}."
            ) from error
    else:
        adapter = Adapter.open(model.adapter, model.adapter_revision)
        base, revision = adapter.base
        on_hub = model.path == base and not Path(base).is_dir()
        source = ModelSource.describe(model.path, model.revision or (revision if on_hub else None), template)
    lora = adapter.settings
    if model.lora.rank not in (0, lora.rank):
        raise CraftError(
            f"model.lora.rank={model.lora.rank}, and the adapter at {adapter.name} has rank {lora.rank}, "
            f"which training keeps. Set model.lora.rank={lora.rank}, or merge it into its base with peft."
        )
    adapter.check_against(source)
    if model.chat_template == "auto" and adapter.chat_template not in (None, source.tokenizer.chat_template):
        log.info("The adapter at %s comes with a chat template of its own, which is used.", adapter.name)
        source = ModelSource.describe(source.name, source.commit, adapter.chat_template)
    log.info("The adapter at %s is put on %s. It sets model.lora: %s.", adapter.name, source.name, lora)
    return source, adapter
