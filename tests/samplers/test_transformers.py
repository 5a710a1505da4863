"""The transformers sampler's memory and casts, and the sampler's rest before a checkpoint."""

import lightning
import numpy as np
import pytest
import torch
from ragged_turns import DEVICES, load
from support import plain_logp, run
from torch.utils._python_dispatch import TorchDispatchMode

from craft.cluster.ranks import Ranks
from craft.config.settings import ModelSettings
from craft.errors import RunStopped
from craft.learning import resuming
from craft.policy import head
from craft.policy.head import ScoreRequest
from craft.policy.model import Pair
from craft.policy.source import ModelSource
from craft.samplers import Request, SamplerContext, transformers
from craft.samplers.transformers import TransformersSampler


def started(folder, policy, device="cpu", sharded=False, rank=0):
    lora = {"rank": rank, "alpha": 8, "targets": "all-linear"}
    settings = ModelSettings(
        path="", chat_options={}, activation_checkpointing=False, share_prefixes=True, lora=lora
    )
    place = policy.compute_dtype, torch.device(device), Ranks(), sharded, folder, 0.5
    sampler = TransformersSampler()
    sampler.start(SamplerContext(ModelSource.open(str(folder)), settings, (), 5, 64, *place))
    sampler.sync(policy)
    return sampler


def sample(sampler, prompts):
    sampler.submit([Request(n, prompt, 1.0, n, 5, stops=False) for n, prompt in enumerate(prompts)])
    done = []
    while len(done) < len(prompts):
        done += sampler.poll()
    sampler.finish()
    return sorted(done, key=lambda reply: reply.id)


PROMPTS = [np.random.default_rng(n).integers(0, 256, n, dtype=np.int32) for n in (30, 30, 21, 9, 40, 40, 12)]


@pytest.mark.parametrize("device", DEVICES)
@torch.no_grad()
def test_prompts_are_prefilled_in_parts_and_score_as_a_plain_pass(device, tiny_model, monkeypatch):
    monkeypatch.setitem(transformers.PREFILL_TOKENS, device, 35)
    policy, passes = load(tiny_model()).to(device), []
    hook = policy.model.get_input_embeddings().register_forward_pre_hook(
        lambda _, args: passes.append(args[0].numel())
    )
    replies = sample(started(tiny_model(), policy, device), PROMPTS)
    hook.remove()
    assert passes[:4] == [30, 21 + 9, 40, 12]
    plain = load(tiny_model(), share=False).to(device).model
    for prompt, reply in zip(PROMPTS, replies, strict=True):
        assert reply.logp == pytest.approx(plain_logp(plain, prompt, reply.token_ids)[0].cpu(), abs=1e-4)


class Casts(TorchDispatchMode):
    def __init__(self, weights):
        super().__init__()
        self.addresses, self.count = {weight.data_ptr() for weight in weights}, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function is torch.ops.aten._to_copy.default and args[0].data_ptr() in self.addresses
        return function(*args, **kwargs or {})


def test_weights_are_cast_once_for_a_rollout_and_the_replies_stay_the_same(tiny_model):
    policy = load(tiny_model(), dtype=torch.bfloat16)
    before = dict(policy.named_parameters(remove_duplicate=False))
    matrices = [weight for weight in before.values() if weight.ndim == 2]
    sampler = started(tiny_model(), policy)
    with Casts(matrices) as once:
        replies = sample(sampler, PROMPTS[2:4])
    sampler.sleep()  # Without its copies, the sampler is left to autocast.
    with Casts(matrices) as each_token:
        expected = sample(sampler, PROMPTS[2:4])
    # Four polls run the model, which has seven matrices in each of two layers, and the output layer.
    assert (once.count, each_token.count) == (0, 4 * 15)
    assert [reply.logp.tolist() for reply in replies] == [reply.logp.tolist() for reply in expected]
    assert all(weight is before[name] for name, weight in policy.named_parameters(remove_duplicate=False))


@torch.no_grad()
def test_the_copy_for_fsdp_keeps_its_adapters_apart_in_bfloat16(tiny_model):
    policy = load(tiny_model(), rank=4, dtype=torch.bfloat16)
    own, copied = (
        sample(started(tiny_model(), policy, sharded=sharded, rank=4), PROMPTS[2:4])
        for sharded in (False, True)
    )
    assert [reply.logp.tolist() for reply in copied] == [reply.logp.tolist() for reply in own]


@pytest.mark.gpu
def test_a_card_without_bfloat16_scores_without_compiling(tiny_model, monkeypatch):
    monkeypatch.setattr(head, "has_bfloat16", lambda _: False)
    monkeypatch.setattr(head, "_fused_statistics", lambda: pytest.fail("compiled"))
    found = load(tiny_model()).cuda().score([Pair(PROMPTS[0], PROMPTS[3])], ScoreRequest(1.0)).logp
    expected, _ = plain_logp(load(tiny_model(), share=False).model, PROMPTS[0], PROMPTS[3])
    torch.testing.assert_close(found.cpu(), expected, rtol=1e-4, atol=1e-4)


class Sleeper(TransformersSampler):
    awake = False

    def sync(self, policy):
        Sleeper.awake = True
        super().sync(policy)

    def sleep(self):
        Sleeper.awake = False
        super().sleep()


class StopInRollout(lightning.Callback):
    """As the handler of SIGTERM does."""

    def on_train_epoch_start(self, trainer, module):
        def stop(phase, *_):
            if phase == "rollout" and Sleeper.awake:
                module.status.stop_reason = "Stopped."

        module.status.listeners.append(stop)


@pytest.mark.parametrize("stopped", [False, True])
def test_no_checkpoint_is_gathered_while_the_sampler_is_awake(stopped, quick, tmp_path, monkeypatch):
    gather, awake = resuming.gather_tensors, []
    monkeypatch.setattr(
        resuming, "gather_tensors", lambda *a, **k: awake.append(Sleeper.awake) or gather(*a, **k)
    )
    settings = [
        *quick,
        "steps=1",
        "method=grpo",
        "evaluation.before_training=false",
        "evaluation.max_tasks=1",
    ]
    settings.append(f"sampler._target_={__name__}.Sleeper")
    if stopped:
        with pytest.raises(RunStopped):
            run(tmp_path, *settings, f"+callbacks.stop._target_={__name__}.StopInRollout")
    else:
        run(tmp_path, *settings)
    assert awake and not any(awake)
