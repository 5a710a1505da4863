"""Reads and writes a tokenizer so that text gets the tokens that its tokenizer.json gives."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from transformers import AutoTokenizer, PreTrainedConfig, PreTrainedTokenizerBase, PreTrainedTokenizerFast

from craft.errors import CraftError, printable
from craft.policy.model_files import read_json, write_json
from craft.policy.special_tokens import rendered

_ROLES = ("bos_token", "eos_token", "unk_token", "pad_token")
_PLAIN_TEXT = "go to the shelf"
_AWKWARD_TEXT = "Steps:\n\n1. It's 12345  cafe\u0301s,\tDON'T (go) 世界.\n"


def read_tokenizer(folder: Path, config: PreTrainedConfig) -> PreTrainedTokenizerBase:
    """Raises ValueError if the files give none that works."""
    options = {"clean_up_tokenization_spaces": False, "split_special_tokens": False}
    try:
        tokenizer = AutoTokenizer.from_pretrained(folder, config=config, trust_remote_code=False, **options)
        if (folder / "tokenizer.json").is_file():
            tokenizer = _as_written(folder, tokenizer, options)
        fault = _fault(tokenizer, folder)
    except Exception as error:  # The tokenizers library raises nothing narrower.
        raise ValueError(f"its tokenizer does not load: {error}") from error
    if fault:
        raise ValueError(f"its tokenizer {fault}. Add the original model's tokenizer.json.")
    return tokenizer


def _as_written(
    folder: Path, of_family: PreTrainedTokenizerBase, options: dict[str, bool]
) -> PreTrainedTokenizerBase:
    """A family's class takes only the file's vocabulary, and splits and joins text by rules of its own.

    It still knows which tokens begin and end a text where the files do not say.
    """
    tokenizer = PreTrainedTokenizerFast.from_pretrained(folder, **options)
    for role in _ROLES:
        token = getattr(of_family, role)
        in_file = token and tokenizer.backend_tokenizer.token_to_id(token) is not None
        if in_file and getattr(tokenizer, role) is None:
            tokenizer.add_special_tokens({role: token})
    tokenizer.padding_side = of_family.padding_side
    return tokenizer


def _fault(tokenizer: PreTrainedTokenizerBase, folder: Path) -> str | None:
    """Where files are missing, transformers builds a tokenizer all the same."""
    added = tokenizer.get_added_vocab()
    if not any(re.search(r"[^\W_]", token) for token in tokenizer.get_vocab() if token not in added):
        return "has no vocabulary"
    has_own_file = (folder / "tokenizer.json").is_file()
    needs_merges = "merges_file" in tokenizer.vocab_files_names and (folder / "vocab.json").is_file()
    if needs_merges and not has_own_file and not (folder / "merges.txt").is_file():
        return "has a vocab.json without its merges.txt"
    back = tokenizer.decode(tokenizer.encode(_PLAIN_TEXT, add_special_tokens=False))
    # A model for sums, say, may lack the letters. One that has them must also keep the spaces.
    has_letters = re.sub("[^a-z]", "", back) == _PLAIN_TEXT.replace(" ", "")
    if back.strip() != _PLAIN_TEXT and (has_letters or not has_own_file):
        return f"turns {_PLAIN_TEXT!r} into {back!r}"
    return None


def _needed_tokens(tokenizer: PreTrainedTokenizerBase) -> Iterator[tuple[str, int]]:
    """Ordinary text may hold any ordinary token. Of the added ones, many a model never uses some."""
    added, template = tokenizer.get_added_vocab(), tokenizer.chat_template or ""
    source = "\n".join(template.values()) if isinstance(template, dict) else template
    by_role = [token for role, token in tokenizer.special_tokens_map.items() if role in source]
    source += rendered(tokenizer, "a question", "a reply")
    for token, number in tokenizer.get_vocab().items():
        if token not in added or token in source or token in by_role:
            yield token, number


def require_embeddings(tokenizer: PreTrainedTokenizerBase, embeddings: int, name: str) -> None:
    if lacking := [(number, token) for token, number in _needed_tokens(tokenizer) if number >= embeddings]:
        number, token = min(lacking)
        user = "chat template uses" if token in tokenizer.get_added_vocab() else "tokenizer has"
        raise CraftError(
            f"model.path={name} has {embeddings} embeddings, and its {user} the token {printable(token)} "
            f"with id {number}. Use the model's own tokenizer, or resize the model with "
            "`resize_token_embeddings` and save it again."
        )


def write_tokenizer(tokenizer: PreTrainedTokenizerBase, folder: Path) -> None:
    """In a form that transformers 4 and 5 both read, and in which neither alters tokenizer.json's rules."""
    tokenizer.save_pretrained(folder)
    settings = read_json(folder / "tokenizer_config.json")
    for key in ("is_local", "local_files_only"):
        settings.pop(key, None)
    if isinstance(listed := settings.pop("extra_special_tokens", None), list):
        settings["additional_special_tokens"] = listed
    if named := settings.pop("model_specific_special_tokens", None):
        settings["extra_special_tokens"] = named
    if isinstance(template := tokenizer.chat_template, dict):
        template = [{"name": name, "template": text} for name, text in template.items()]
    settings["chat_template"] = template  # Older releases look nowhere else.
    if isinstance(tokenizer, PreTrainedTokenizerFast):
        splitter = json.loads(tokenizer.backend_tokenizer.to_str())["pre_tokenizer"] or {}
        settings["tokenizer_class"] = "PreTrainedTokenizerFast"
        settings["add_prefix_space"] = splitter.get("add_prefix_space", False)  # Release 4 imposes it.
        settings["model_input_names"] = ["input_ids", "attention_mask"]
        settings["padding_side"] = tokenizer.padding_side
    write_json(folder / "tokenizer_config.json", settings)


def splits_alike(first: PreTrainedTokenizerBase, second: PreTrainedTokenizerBase) -> bool:
    ids = [tokenizer.encode(_AWKWARD_TEXT, add_special_tokens=False) for tokenizer in (first, second)]
    return ids[0] == ids[1] and first.decode(ids[0]) == second.decode(ids[0])
