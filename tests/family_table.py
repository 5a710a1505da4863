"""A tiny model of each family in docs/reference/models.md, with what sets the family apart switched on."""

import json
import os
import subprocess
import sys

import torch
from lightning import Callback
from support import IMPORT_PATH, finish, free_port, make_model, plain_logp
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText

from craft.config.settings import ModelSettings

WINDOW = {"sliding_window": 8, "layer_types": ["sliding_attention", "full_attention"]}
EXPERTS = {"num_experts_per_tok": 2, "intermediate_size": 64, "tie_word_embeddings": False}
TOWER = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
FAMILIES = {
    "llama": {},
    "qwen2": {},
    "qwen3": {"tie_word_embeddings": False},
    "qwen3_moe": EXPERTS | {"num_experts": 4, "moe_intermediate_size": 64},
    "qwen3_5_text": {
        "layer_types": ["linear_attention", "full_attention"],
        "linear_num_key_heads": 2,
        "linear_num_value_heads": 2,
        "linear_key_head_dim": 32,
        "linear_value_head_dim": 32,
    },
    "gemma2": WINDOW | {"attn_logit_softcapping": 2.0, "final_logit_softcapping": 5.0},
    "gemma3_text": WINDOW,
    "gemma4_text": {
        "num_hidden_layers": 4,
        "sliding_window": 8,
        "layer_types": WINDOW["layer_types"] * 2,
        "num_kv_shared_layers": 2,
        "global_head_dim": 128,
        "vocab_size_per_layer_input": 320,
        "hidden_size_per_layer_input": 16,
        "final_logit_softcapping": 5.0,
        "pad_token_id": 257,
    },
    "mistral": {"sliding_window": 8},
    "mixtral": EXPERTS | {"num_local_experts": 4},
    "phi3": {"tie_word_embeddings": False},
    "gpt_oss": WINDOW | EXPERTS | {"num_local_experts": 4},
    "qwen3_5": {"vision_config": {"depth": 1, "hidden_size": 32, "num_heads": 2, "intermediate_size": 32}},
    "gemma3": {"vision_config": TOWER | {"image_size": 28, "patch_size": 14}, "mm_tokens_per_image": 4},
    "gemma4": {"vision_config": TOWER | {"num_key_value_heads": 2, "position_embedding_size": 16}},
}
UNLISTED = {"granitemoe": {"attention_multiplier": 0.125}}


def make_family(folder, family):
    """No tensor keeps a starting value, such as a zero bias, that hides its loss."""
    changes = (FAMILIES | UNLISTED)[family]
    if "vision_config" in changes:
        make_model(folder, f"{family}_text", **FAMILIES[f"{family}_text"])
        text = json.loads((folder / "config.json").read_text())
        config = AutoConfig.for_model(family, text_config=text, tie_word_embeddings=True, **changes)
        model = AutoModelForImageTextToText.from_config(config)
    else:
        model = AutoModelForCausalLM.from_pretrained(make_model(folder, family, **changes))
    for name, tensor in model.state_dict().items():
        if family.startswith("gemma4") and "q_norm" in name:
            tensor.div_(8)  # Its scores are not scaled, and rounding would decide a random model's attention.
        tensor.add_(torch.randn_like(tensor), alpha=0.02)
    model.save_pretrained(folder)
    return folder


def settings(rank=0):
    lora = {"rank": rank, "alpha": 8, "targets": "all-linear"}
    return ModelSettings(
        path="", chat_options={}, activation_checkpointing=False, share_prefixes=True, lora=lora
    )


def eager(folder):
    model, report = AutoModelForCausalLM.from_pretrained(
        folder, attn_implementation="eager", dtype=torch.float32, output_loading_info=True
    )
    assert not report["missing_keys"]
    return model


@torch.no_grad()
def gap(model, scored):
    """The largest, between the model's plain pass and each (prompt, response, log-probabilities)."""
    gaps = [plain_logp(model, prompt, reply)[0] - torch.as_tensor(logp) for prompt, reply, logp in scored]
    return float(torch.cat(gaps).abs().max())


class Scored(Callback):
    def __init__(self):
        Scored.steps = []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        Scored.steps.append(
            [(turn.prompt_ids, turn.token_ids, turn.old_logp) for turn in outputs["batch"].turns]
        )


def as_script(file, *arguments, ranks=1):
    """Starting processes costs more than a tiny model's run, so one set of them takes all the families."""
    torchrun = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1"]
    launcher = [*torchrun, f"--master-port={free_port()}"] if ranks > 1 else []
    process = subprocess.Popen(
        [sys.executable, *launcher, file, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": IMPORT_PATH},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    return finish(process, timeout=1800)
