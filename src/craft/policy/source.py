"""A model's files: all that can be known of it without loading its weights."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from huggingface_hub.errors import StrictDataclassError
from transformers import MODEL_FOR_CAUSAL_LM_MAPPING, AutoConfig, PreTrainedConfig, PreTrainedTokenizerBase

from craft.config.settings import ChatTemplate
from craft.errors import CraftError, printable
from craft.files.fingerprints import sampled_digest
from craft.files.hub import HubCommit, files_in, find_on_hub
from craft.policy import model_files
from craft.policy.families import is_causal
from craft.policy.model_files import read_json
from craft.policy.reading import read_model
from craft.policy.special_tokens import control_ids, end_ids, special_ids
from craft.policy.tokenizer import read_tokenizer, require_embeddings


class IsAdapter(CraftError):
    """A name stands for a peft adapter, where a whole model was expected."""


def _refuse_other_formats(name: str, files: Collection[str]) -> None:
    if "adapter_config.json" in files:
        raise IsAdapter(f"model.path={name} is a peft adapter. Merge it into its base model first.")
    if "config.json" not in files:
        if any(file.endswith(".gguf") for file in files):
            raise CraftError(f"model.path={name} holds quantised GGUF files. Use the original weights.")
        raise CraftError(f"model.path={name} has no config.json, so it is not a Hugging Face model.")


def _refuse_quantised(name: str, signs: Iterator[str]) -> None:
    if sign := next(signs, None):
        raise CraftError(
            f"model.path={name} is quantised ({sign}), and such weights cannot be trained. "
            "Use a copy in bfloat16 or float32."
        )


def _note_on_cache(hub: HubCommit | None) -> str:
    return f"\nOnly the hub's cache was read. {hub.why_only_cached}" if hub and hub.why_only_cached else ""


@contextmanager
def _named_unreadable(name: str, hub: HubCommit | None) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError, AttributeError, StrictDataclassError) as error:
        raise CraftError(f"Cannot read the model at {name}: {error}{_note_on_cache(hub)}") from error


@dataclass(frozen=True)
class ModelSource:
    name: str
    folder: Path
    config: PreTrainedConfig
    tokenizer: PreTrainedTokenizerBase
    end_ids: frozenset[int]
    """The only thing taken from the model's generation config."""
    weight_names: list[str]
    hub: HubCommit | None
    given_template: ChatTemplate | None = None
    """The tokenizer has it in place of its own."""

    @classmethod
    def open(
        cls,
        name: str,
        weights: bool = True,
        revision: str | None = None,
        template: ChatTemplate | None = None,
    ) -> "ModelSource":
        """A model that can be loaded. Without `weights`, none are downloaded."""
        source = cls.describe(name, revision, template)
        source.require_weights(download=weights)
        return source

    @classmethod
    def describe(
        cls, name: str, revision: str | None = None, template: ChatTemplate | None = None
    ) -> "ModelSource":
        """The config and the tokenizer of a folder or a hub name, which need not have weights."""
        hub, folder = find_on_hub(name, revision), Path(name).expanduser()
        files = hub.files if hub else files_in(folder)
        _refuse_other_formats(name, files)
        if hub:
            folder = hub.download(["config.json"])[0].parent
        with _named_unreadable(name, hub):
            written = read_json(folder / "config.json")
            _refuse_quantised(name, model_files.signs_of_quantisation(files, written))
            config = AutoConfig.from_pretrained(folder, trust_remote_code=False)
            if type(config) not in MODEL_FOR_CAUSAL_LM_MAPPING or not is_causal(config):
                raise CraftError(
                    f"model.path={name} is a {config.model_type} model, not a causal language model."
                )
            if hub:
                hub.download(model_files.small_files(files, written))
            tokenizer = read_tokenizer(folder, config)
            tokenizer.chat_template = template or tokenizer.chat_template
            ends = end_ids(tokenizer, written, read_json(folder / "generation_config.json"))
            weights = model_files.weight_names(folder, files, written)
        if embeddings := getattr(config.get_text_config(), "vocab_size", None):
            require_embeddings(tokenizer, embeddings, name)
        return cls(name, folder, config, tokenizer, ends, weights, hub, template)

    def require_weights(self, download: bool) -> None:
        """Without `download`, it refuses all that a load would and that can be known without one."""
        about, note = f"model.path={self.name}", _note_on_cache(self.hub)
        if not self.weight_names:
            raise CraftError(f"{about} has no weights ({', '.join(model_files.WEIGHTS)}).{note}")
        files = self.hub.files if self.hub else files_in(self.folder)
        if absent := [name for name in self.weight_names if name not in files]:
            raise CraftError(f"{about} lacks {printable(absent[0])}, which its index of weights names.{note}")
        if self.hub and download:
            self.hub.download(self.weight_names)
        elif self.hub:
            self.hub.check_access(self.weight_names)
        paths = self.weight_files()
        for path in paths:
            if reason := model_files.why_damaged(path):
                raise CraftError(f"{about} has damaged weights. Fetch {path} again: {reason}.")
        _refuse_quantised(self.name, model_files.quantised_tensors(paths))
        if paths and not download:
            read_model(self.folder, "auto", shapes_only=True)

    @property
    def commit(self) -> str | None:
        """None for a folder."""
        return self.hub.commit if self.hub else None

    @cached_property
    def _vocabulary(self) -> int:
        return len(self.tokenizer)

    @cached_property
    def _control_ids(self) -> frozenset[int]:
        return control_ids(self.tokenizer, self.end_ids)

    @cached_property
    def keeps_special_tokens(self) -> bool:
        """Whether `decode` reads any as text."""
        return bool(special_ids(self.tokenizer) - self._control_ids)

    @property
    def outputs(self) -> int:
        """The ids that the model gives a probability, which may be more than the tokenizer has."""
        return self.config.get_text_config().vocab_size

    def decode(self, ids: Sequence[int], special: bool = False) -> str:
        """End and control tokens show only with `special`. Tags always do, even those that are special.

        Models pad their vocabulary past the tokenizer's; such ids have no text.
        """
        hidden = () if special else self._control_ids
        return self.tokenizer.decode([i for i in ids if i < self._vocabulary and i not in hidden])

    def weight_files(self) -> list[Path]:
        """Empty until all of them are on this machine."""
        paths = [self.folder / name for name in self.weight_names]
        return paths if all(path.is_file() for path in paths) else []

    @cached_property
    def stored_names(self) -> frozenset[str]:
        """Empty unless the weights are safetensors."""
        return frozenset(model_files.stored_dtypes(self.weight_files()))

    def fingerprint(self, stored: object = None) -> str:
        """Tells sets of weights apart wherever they lie. It is `stored` if that stands for these weights.

        Earlier releases also sampled files of weights that are never loaded.
        """
        ours = sampled_digest(self.weight_files())
        if stored in (None, ours):
            return ours
        files = sorted(self.folder.glob("*.safetensors")) or sorted(self.folder.glob("pytorch_model*.bin"))
        return earlier if (earlier := sampled_digest(files)) == stored else ours
