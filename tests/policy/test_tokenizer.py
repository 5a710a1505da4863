"""Text gets the tokens of the model's own tokenizer.json, in training and in an export."""

import json
import random
import shutil

import pytest
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers, trainers
from transformers import AutoTokenizer

from craft.errors import CraftError
from craft.policy.source import ModelSource
from craft.policy.tokenizer import write_tokenizer

PIECES = ["go", " to", " shelf", "\n\n", "  ", "12", "3", " .", "e\u0301", "'s", "世", "<|im_end|>", "\t"]
TEXTS = ["".join(random.Random(seed).choices(PIECES, k=12)) for seed in range(40)]
SPECIAL = ["<|endoftext|>", "<|im_start|>", "<|im_end|>", "<s>"]


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.fixture
def folder(tiny_model, tmp_path):
    return shutil.copytree(tiny_model("llama"), tmp_path / "model")


def trained(kind):
    tokenizer = Tokenizer(models.BPE())
    if kind == "bytes":
        splitter = pre_tokenizers.ByteLevel(add_prefix_space=False)
        tokenizer.pre_tokenizer = pre_tokenizers.Sequence([pre_tokenizers.Digits(True), splitter])
        tokenizer.decoder, alphabet = decoders.ByteLevel(), splitter.alphabet()
    else:
        tokenizer.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
        tokenizer.decoder, alphabet = decoders.Metaspace(), []
    options = {"special_tokens": SPECIAL, "initial_alphabet": alphabet, "show_progress": False}
    tokenizer.train_from_iterator(TEXTS, trainers.BpeTrainer(vocab_size=300, **options))
    return tokenizer


@pytest.mark.parametrize("kind", ["bytes", "pieces"])
@pytest.mark.parametrize("named", ["GPT2Tokenizer", "LlamaTokenizerFast", "Qwen2Tokenizer", "GemmaTokenizer"])
def test_the_file_decides_whatever_class_is_named(named, kind, folder, tmp_path):
    own = trained(kind)
    own.save(str(folder / "tokenizer.json"))
    edit(folder / "tokenizer_config.json", tokenizer_class=named, clean_up_tokenization_spaces=True)
    source = ModelSource.open(str(folder))
    write_tokenizer(source.tokenizer, tmp_path / "out")
    shutil.copy(folder / "config.json", tmp_path / "out")
    for tokenizer in (source.tokenizer, AutoTokenizer.from_pretrained(tmp_path / "out")):
        assert tokenizer.get_vocab() == own.get_vocab()
        for text in TEXTS:
            ids = own.encode(text).ids
            assert tokenizer.encode(text, add_special_tokens=False) == ids
            assert tokenizer.decode(ids) == own.decode(ids, skip_special_tokens=False)


def test_a_role_that_only_the_class_knows_is_kept(folder):
    trained("pieces").save(str(folder / "tokenizer.json"))
    edit(folder / "tokenizer_config.json", tokenizer_class="LlamaTokenizer")
    assert ModelSource.open(str(folder)).tokenizer.bos_token_id == SPECIAL.index("<s>")


def test_a_vocabulary_with_its_merges_is_enough(folder):
    own = trained("bytes")
    own.model.save(str(folder))
    (folder / "tokenizer.json").unlink()
    edit(folder / "tokenizer_config.json", tokenizer_class="GPT2Tokenizer")
    assert ModelSource.open(str(folder)).tokenizer.encode("go to shelf") == own.encode("go to shelf").ids
    (folder / "merges.txt").unlink()
    with pytest.raises(CraftError, match="its tokenizer"):
        ModelSource.open(str(folder))


@pytest.mark.parametrize("named", ["GPT2Tokenizer", "LlamaTokenizer", "PreTrainedTokenizerFast"])
@pytest.mark.parametrize("content", [None, "", "{}"])
def test_a_missing_or_damaged_file_is_refused(content, named, folder):
    (folder / "tokenizer.json").unlink()
    if content is not None:
        (folder / "tokenizer.json").write_text(content)
    edit(folder / "tokenizer_config.json", tokenizer_class=named)
    with pytest.raises(CraftError, match=r"its tokenizer (does not load|has no vocabulary)"):
        ModelSource.open(str(folder))


def test_a_file_that_the_wrong_class_has_saved_again_is_refused(folder):
    edit(folder / "tokenizer_config.json", tokenizer_class="LlamaTokenizer")
    AutoTokenizer.from_pretrained(folder).save_pretrained(folder)
    with pytest.raises(CraftError, match="into 'gototheshelf'"):
        ModelSource.open(str(folder))


@pytest.mark.parametrize(
    "use", ["<new>", "{% if tools %}<new>{% endif %}", "{{ bos_token }}", "{{ '<n' + 'ew>' }}"]
)
def test_a_token_without_an_embedding_is_refused_if_the_template_uses_it(use, folder):
    edit(folder / "config.json", vocab_size=260)
    tokenizer = AutoTokenizer.from_pretrained(folder)
    tokenizer.add_special_tokens({"bos_token": "<new>"})
    tokenizer.save_pretrained(folder)
    assert len(ModelSource.describe(str(folder)).tokenizer) == 261
    (folder / "chat_template.jinja").write_text(use + tokenizer.chat_template)
    with pytest.raises(CraftError, match=r"260 embeddings.*template uses the token <new> with id 260"):
        ModelSource.describe(str(folder))


def test_a_larger_models_tokenizer_is_refused(folder):
    edit(folder / "config.json", vocab_size=256)
    with pytest.raises(CraftError, match="tokenizer has the token th with id 256"):
        ModelSource.describe(str(folder))
