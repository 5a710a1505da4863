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


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="This PyTorch has no oneDNN")
def test_onednn_forgets_old_shapes(capfd):
    def is_prepared_anew(rows):
        with torch.backends.mkldnn.verbose(torch.backends.mkldnn.VERBOSE_ON_CREATION):
            onednn_product(torch.ones(rows, 16), torch.ones(16, 16))
        return "cache_miss" in capfd.readouterr().out

    assert [is_prepared_anew(rows) for rows in (*range(2, 42), 41, 2)] == [True] * 40 + [False, True]
