"""The demo model's tokenizer: a token for each word of the games, and bytes for any other text."""

from collections.abc import Iterable

from tokenizers import AddedToken
from transformers import PreTrainedTokenizerBase, Qwen2Tokenizer

_CHATML = (
    "{% for message in messages %}"
    "{{ '<|im_start|>' + message.role + '\\n' + message.content + '<|im_end|>\\n' }}"
    "{% endfor %}"
    "{% if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}"
)
# Qwen2's pre-tokeniser would cut these into pieces, and a reply would take twice the tokens.
_WHOLE = ("<action>", "</action>", " 1", " 2", " 3")
_MOST_TOKENS = 1024


def train_tokenizer(texts: Iterable[str]) -> PreTrainedTokenizerBase:
    """Built on Qwen2's own class, because `AutoTokenizer` imposes its pre-tokeniser on a Qwen2 model."""
    tokenizer = Qwen2Tokenizer().train_new_from_iterator(
        [["user\n", "assistant\n", *texts]],
        _MOST_TOKENS,
        new_special_tokens=["<|im_start|>", "<|im_end|>"],
        show_progress=False,
    )
    tokenizer.add_tokens([AddedToken(text, normalized=False) for text in _WHOLE])
    tokenizer.eos_token = "<|im_end|>"
    tokenizer.chat_template = _CHATML
    return tokenizer
