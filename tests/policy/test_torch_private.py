import pytest
import torch

from craft.policy.torch_private import onednn_product


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="This PyTorch has no oneDNN")
def test_onednn_multiplies_any_layout_in_float32_and_keeps_no_weights():
    torch.manual_seed(0)

    def layouts(rows):
        whole = torch.randn(rows, 96)
        return whole[:, :48].clone(), torch.randn(48, rows).T, whole[:, ::2], whole[:1, :48].expand(rows, 48)

    for rows in (*layouts(1), *layouts(70)):
        for weight in (*layouts(1), *layouts(33)):
            for _ in range(2):
                expected = (rows.double() @ weight.double().T).float()
                torch.testing.assert_close(onednn_product(rows, weight), expected, rtol=1e-5, atol=1e-4)
                weight[0] += 1
