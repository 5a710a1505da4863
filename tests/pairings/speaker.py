"""A tiny model that picks among a few replies, so that it can play any environment untrained."""

import torch
from support import CHATML, make_model
from transformers import AutoModelForCausalLM, AutoTokenizer

_CALLS = "{% for call in message.tool_calls %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}"
_TOOLS = "{% for tool in tools or [] %}{{ tool.function.name }}\n{% endfor %}"
_SHAPE = {"hidden_size": 16, "intermediate_size": 16, "head_dim": 8, "num_hidden_layers": 1}


def make_speaker(folder, replies):
    """Each reply is one token, after which the model ends. All the rest of the prompt sways the choice.

    It may first draw an id that has no text, which would be lost if a reply were encoded again.
    """
    make_model(folder, tie_word_embeddings=False, initializer_range=0.2, **_SHAPE)
    tokenizer, model = AutoTokenizer.from_pretrained(folder), AutoModelForCausalLM.from_pretrained(folder)
    tokenizer.add_tokens(list(replies))
    tokenizer.chat_template = _TOOLS + CHATML.replace("<|im_end|>", _CALLS + "<|im_end|>")
    spoken, silent = tokenizer.convert_tokens_to_ids(list(replies)), model.config.vocab_size - 1
    inputs, outputs = model.get_input_embeddings().weight, model.get_output_embeddings().weight
    with torch.no_grad():
        # One feature says that a reply is due, and another that it has been given.
        inputs[:, :2], outputs[:, :2] = torch.tensor([4.0, 0.0]), 0.0
        inputs[spoken, :2] = torch.tensor([0.0, 4.0])
        outputs[[*spoken, silent], 0] = outputs[tokenizer.eos_token_id, 1] = 3.0
    tokenizer.save_pretrained(folder)
    model.save_pretrained(folder)
    return tokenizer, model
