import pytest
from family_table import FAMILIES
from support import parity
from transformers import AutoConfig

from craft.config import compose
from craft.config.settings import LoraSettings
from craft.errors import CraftError
from craft.experiment import resolve
from craft.policy.lora import check_targets


def check(tiny_model, family, targets, resuming=False):
    config = AutoConfig.from_pretrained(tiny_model(family, **FAMILIES[family]))
    check_targets(config, LoraSettings(rank=2, alpha=8, targets=targets), resuming)


@pytest.mark.parametrize(
    ("family", "good", "slip"),
    [
        ("llama", ["q_proj", "layers.1.mlp.up_proj"], "layers.2.mlp.up_proj"),
        ("llama", ["q_proj"], "proj"),
        ("phi3", ["o_proj"], "q_proj"),  # Its queries, keys and values are one layer.
        ("mixtral", ["q_proj", "w1", "w2", "w3", "gate"], "w4"),
        ("qwen3_moe", ["q_proj", "gate_proj", "up_proj", "down_proj"], "v_prj"),
    ],
)
def test_each_name_must_match_a_layer(family, good, slip, tiny_model):
    check(tiny_model, family, good)
    with pytest.raises(CraftError, match=rf"no layer matches {slip}\. The model has .*o_proj"):
        check(tiny_model, family, [*good, slip])


def test_a_new_run_is_refused_and_a_stored_one_goes_on(tiny_model, monkeypatch):
    settings = [*parity(tiny_model()), "model.lora.rank=2", "model.lora.targets=[q_proj,v_prj]"]
    with pytest.raises(CraftError, match="no layer matches v_prj"):
        resolve(compose(settings))
    warnings = []
    monkeypatch.setattr("craft.policy.lora.log.warning", warnings.append)
    resolve(compose([*settings, "ckpt_path=last"]))
    assert warnings == ["In model.lora.targets, no layer matches v_prj."]
