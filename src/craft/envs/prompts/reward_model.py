"""A sequence-classification model as a reward function."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from craft.envs.controls import control_tokens, encoded, escaped
from craft.envs.prompts.rows import PromptRow
from craft.episode import Message
from craft.errors import CraftError
from craft.files.fingerprints import sampled_digest
from craft.files.hub import HubCommit, files_in, find_on_hub, under_keys

if TYPE_CHECKING:
    from transformers import PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase

log = logging.getLogger(__name__)

_BATCH_TOKENS = 8192


def names_model(name: object) -> bool:
    return isinstance(name, str) and ("/" in name or Path(name, "config.json").is_file())


class RewardModel:
    """Its one logit for a prompt and its completion. The weights load when it first scores."""

    def __init__(self, model: str, revision: str | None = None, device: str | None = None) -> None:
        self._name, self._revision, self._device = model, revision, device
        if device not in (None, "cpu", "cuda"):
            raise CraftError(f"env.reward: the device of {model} is cpu or cuda, not {device!r}.")

    def version(self) -> str:
        """Tells its weights from others."""
        return self._hub.commit if self._hub else sampled_digest(Path(self._path, f) for f in self._weights)

    def check(self, rows: Sequence[PromptRow]) -> None:
        """Refuses all that can be known without downloading its weights."""
        import torch

        if self._device == "cuda" and not torch.cuda.is_available():
            raise CraftError(f"env.reward={self._name} is to run on cuda, and PyTorch sees no GPU.")
        if self._device is None and torch.cuda.is_available():
            log.warning("%s scores on the CPU. For the GPU, write {model: NAME, device: cuda}.", self._name)
        classes, labels = self._config.architectures or ["plain model"], self._config.num_labels
        if not classes[0].endswith("ForSequenceClassification") or labels != 1:
            what = f"{classes[0]} with {labels} labels" if "Classification" in classes[0] else classes[0]
            raise CraftError(
                f"env.reward={self._name} is a {what}. A reward model classifies sequences, with one label."
            )
        if not self._weights:
            raise CraftError(f"env.reward={self._name} has no weights.")
        chats = (row for row in rows if not isinstance(row.prompt, str))
        for row in {tuple(message["role"] for message in row.messages): row for row in chats}.values():
            with self._reading(f"its chat template cannot show {row.where}"):
                self._text(row.prompt, [{"role": "assistant", "content": "A reply."}])
        if self._hub:
            with under_keys("env.reward", "revision"):
                self._hub.check_access(self._weights)
        else:
            self._read("meta")

    def __call__(self, prompts: Sequence[Any], completions: Sequence[Any]) -> list[dict[str, float]]:
        import torch

        rows, cut = zip(*(self._row(*pair) for pair in zip(prompts, completions, strict=True)), strict=True)
        scores: dict[int, float] = {}
        for batch in self._batches(rows):
            padded = self._tokenizer.pad(
                {"input_ids": [rows[n] for n in batch]},
                padding=len(batch) > 1,
                padding_side="right",
                return_attention_mask=True,
                return_tensors="pt",
            )
            with torch.no_grad():
                logits = self._model(**padded.to(self._model.device)).logits
            scores.update(zip(batch, logits[:, 0].tolist(), strict=True))
        return [{"score": scores[n], "start_cut": cut[n]} for n in range(len(rows))]

    def _row(self, prompt: str | list[Message], completion: Any) -> tuple[list[int], bool]:
        """Its ids, and whether their start was cut. A chat template writes the special tokens itself."""
        ids = encoded(self._tokenizer, [self._text(prompt, completion)])[0].tolist()
        before, after = self._marks if isinstance(prompt, str) else ([], [])
        if ids[: len(before)] == before:  # The prompt has been through a template.
            ids = ids[len(before) :]
        room = self._context - len(before) - len(after)
        return before + ids[-room:] + after, len(ids) > room

    @cached_property
    def _marks(self) -> tuple[list[int], list[int]]:
        """The tokens that the tokenizer puts before and after a text, such as [CLS] and [SEP]."""
        probe = self._tokenizer("a", return_special_tokens_mask=True)
        ids, added = probe["input_ids"], probe["special_tokens_mask"]
        own = [place for place, is_added in enumerate(added) if not is_added]
        return (ids[: own[0]], ids[own[-1] + 1 :]) if own else ([], [])

    def _batches(self, rows: Sequence[list[int]]) -> Iterator[list[int]]:
        waiting = sorted(range(len(rows)), key=lambda n: -len(rows[n]))
        while waiting:
            count = 1 if self._tokenizer.pad_token is None else max(1, _BATCH_TOKENS // len(rows[waiting[0]]))
            yield waiting[:count]
            waiting = waiting[count:]

    def _text(self, prompt: str | list[Message], completion: Any) -> str:
        if isinstance(prompt, str):
            return prompt + escaped(completion, self._controls)
        replies = [
            reply | {"content": escaped(str(reply["content"]), self._controls)} for reply in completion
        ]
        return self._tokenizer.apply_chat_template(prompt + replies, tokenize=False)  # type: ignore[return-value]

    @cached_property
    def _controls(self) -> list[str]:
        return list(control_tokens(self._tokenizer).values())

    @cached_property
    def _context(self) -> int:
        """RoBERTa counts two positions that it cannot use. Otherwise a tokenizer's limit may be a default."""
        stated = self._tokenizer.model_max_length
        positions = getattr(self._config.get_text_config(), "max_position_embeddings", stated)
        return stated if stated == positions - 2 else positions

    @cached_property
    def _hub(self) -> HubCommit | None:
        with under_keys("env.reward", "revision"):
            return find_on_hub(self._name, self._revision)

    @property
    def _path(self) -> str:
        return self._name if self._hub else str(Path(self._name).expanduser())

    @property
    def _options(self) -> dict[str, Any]:
        return {"revision": self._hub.commit if self._hub else None, "trust_remote_code": False}

    @cached_property
    def _weights(self) -> list[str]:
        files = sorted(self._hub.files if self._hub else files_in(Path(self._path)))
        kinds = (
            [f for f in files if fnmatchcase(f, kind)]
            for kind in ("model*.safetensors", "pytorch_model*.bin")
        )
        return next(filter(None, kinds), [])

    @contextmanager
    def _reading(self, failure: str) -> Iterator[None]:
        try:
            yield
        except CraftError:
            raise
        except Exception as error:  # transformers', the tokenizers library's, jinja's and the hub's.
            raise CraftError(f"env.reward={self._name}: {failure}: {error}") from error

    @cached_property
    def _config(self) -> "PreTrainedConfig":
        from transformers import AutoConfig

        with self._reading("its config does not load"):
            return AutoConfig.from_pretrained(self._path, **self._options)

    @cached_property
    def _tokenizer(self) -> "PreTrainedTokenizerBase":
        from transformers import AutoTokenizer

        with self._reading("its tokenizer does not load"):
            tokenizer = AutoTokenizer.from_pretrained(self._path, **self._options)
            if tokenizer.get_vocab().keys() <= tokenizer.get_added_vocab().keys():
                raise ValueError("it has no vocabulary")
        if tokenizer.pad_token is None:
            tokenizer.pad_token = tokenizer.eos_token
        return tokenizer

    @cached_property
    def _model(self) -> "PreTrainedModel":
        return self._read(self._device or "cpu")

    def _read(self, device: str) -> "PreTrainedModel":
        import torch
        from transformers import AutoModelForSequenceClassification

        with self._reading("its weights do not load"):
            model, report = AutoModelForSequenceClassification.from_pretrained(
                self._path,
                dtype="auto" if device == "cuda" else torch.float32,
                device_map="meta" if device == "meta" else None,
                output_loading_info=True,
                **self._options,
            )
        if report["missing_keys"]:
            raise CraftError(f"The weights of env.reward={self._name} lack {min(report['missing_keys'])}.")
        # A decoder scores the last token that is not padding.
        model.config.get_text_config().pad_token_id = self._tokenizer.pad_token_id
        return model.cuda() if device == "cuda" else model  # Lightning has made this rank's GPU the current.
