"""If this fails after an upgrade, transformers has moved what policy/transformers_private.py calls."""

import torch
from family_table import eager, make_family
from safetensors.torch import load_file

from craft.policy.transformers_private import as_stored


def test_fused_experts_come_apart_as_they_were_stored(tmp_path):
    model = eager(make_family(tmp_path, "mixtral"))
    stored = load_file(tmp_path / "model.safetensors")
    assert model.state_dict().keys() != stored.keys()
    torch.testing.assert_close(as_stored(model, model.state_dict()), stored, rtol=0, atol=0)
