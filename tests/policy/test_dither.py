"""Small updates under bfloat16, from weights that were published in it."""

import functools

import pytest
import torch
from family_table import FAMILIES, make_family, settings
from ragged_turns import ragged
from safetensors.torch import load_file, save_file
from support import checkpoint, make_model, run, run_on_two_ranks, same_weights

from craft.cli import main
from craft.config import compose, read_settings
from craft.policy.dither import dithered
from craft.policy.head import ScoreRequest
from craft.policy.loading import load_policy
from craft.policy.lora import adapter_delta, adapters_by_target
from craft.policy.source import ModelSource
from craft.policy.weights import weights_for_vllm

PAIRS = ragged(0, count=3)


def publish(folder):
    file = folder / "model.safetensors"
    save_file({name: tensor.bfloat16() for name, tensor in load_file(file).items()}, file, {"format": "pt"})
    return folder


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    return publish(make_model(tmp_path_factory.mktemp("published")))


@pytest.fixture
def mixed(quick, published):
    return [*quick, f"model.path={published}", "trainer.precision=bf16-mixed", "method=grpo"]


def load(folder, dither, rank=0):
    return load_policy(ModelSource.open(str(folder)), settings(rank), torch.bfloat16, dither=dither)


def projected(found, wanted):
    found, wanted = (torch.cat([part.detach().flatten() for part in parts]) for parts in (found, wanted))
    return float(found @ wanted / (wanted @ wanted))


def test_every_finite_bfloat16_rounds_back_to_itself():
    every = torch.arange(-(2**15), 2**15).short().view(torch.bfloat16)
    finite = every[every.isfinite()].repeat(8)
    noisy = dithered("weight", finite)
    assert torch.equal(noisy.bfloat16().view(torch.int16), finite.view(torch.int16))
    assert (noisy != finite).float().mean() > 0.99 and not noisy[finite == 0].any()
    assert torch.equal(noisy, dithered("weight", finite.float()))
    assert not torch.equal(noisy, dithered("another", finite))


@pytest.mark.parametrize("family", FAMILIES)
@torch.no_grad()
def test_the_model_at_step_0_is_the_published_one(family, tmp_path):
    plain, noisy = map(functools.partial(load, publish(make_family(tmp_path, family))), (False, True))
    assert not torch.equal(*(policy.model.get_input_embeddings().weight for policy in (plain, noisy)))
    assert torch.equal(plain(PAIRS, ScoreRequest(1.0)), noisy(PAIRS, ScoreRequest(1.0)))


def test_weights_that_were_published_in_float32_are_left_alone(tiny_model):
    assert not load(tiny_model(), dither=True).dithered


@pytest.mark.parametrize(("dither", "least", "most"), [(False, 0.0, 0.2), (True, 0.9, 1.1)])
def test_the_first_32_updates_arrive(dither, least, most, published):
    policy = load(published, dither)
    weights = [weight for weight in policy.parameters() if weight.ndim == 2]
    before = [weight.detach().clone() for weight in weights]
    optimizer = torch.optim.AdamW(policy.parameters(), 1e-6)
    for _ in range(32):
        (-policy.score(PAIRS[:1], ScoreRequest(1.0)).logp.mean()).backward()
        optimizer.step()
        optimizer.zero_grad()
    pairs = list(zip(weights, before, strict=True))
    computed = [now.bfloat16().float() - start.bfloat16().float() for now, start in pairs]
    assert least < projected(computed, [now - start for now, start in pairs]) < most


@torch.no_grad()
def test_a_small_adapter_arrives_in_merged_weights(published):
    model, source = load(published, True, rank=4).model, ModelSource.open(str(published))
    base = load_file(published / "model.safetensors")
    sent = dict(weights_for_vllm(model, source, torch.bfloat16))
    assert all(torch.equal(sent[name], base[name]) for name in base)
    for name, factor in model.named_parameters():
        if "lora_B" in name:
            factor.normal_().sign_().mul_(1e-4)  # Ten of Adam's steps at 1e-5.
    sent, adapters = dict(weights_for_vllm(model, source, torch.bfloat16)), adapters_by_target(model)
    changes = {name: adapter_delta(adapter, lambda tensor: tensor) for name, adapter in adapters.items()}
    plainly = [(base[name] + change).bfloat16().float() - base[name] for name, change in changes.items()]
    assert projected(plainly, changes.values()) < 0.3
    assert 0.9 < projected([sent[name].float() - base[name] for name in changes], changes.values()) < 1.1


def test_a_run_that_has_not_moved_exports_the_published_weights(mixed, published, tmp_path):
    run(tmp_path / "run", *mixed, "steps=1", "update.lr=0")
    main(["export", f"ckpt_path={tmp_path}/run/checkpoints/last.ckpt", f"out={tmp_path}/model"])
    exported, base = (load_file(folder / "model.safetensors") for folder in (tmp_path / "model", published))
    assert all(torch.equal(exported[name], base[name].float()) for name in base)
    name = "model.embed_tokens.weight"
    assert not torch.equal(checkpoint(tmp_path / "run")["state_dict"][f"policy.model.{name}"], base[name])


def test_a_small_adapter_arrives_in_a_bfloat16_export(mixed, published, tmp_path):
    run(tmp_path / "run", *mixed, "steps=1", "model.lora.rank=4", "update.lr=1e-5")
    base, changes = load_file(published / "model.safetensors"), {}
    for dtype in ("float32", "bfloat16"):
        source = f"ckpt_path={tmp_path}/run/checkpoints/last.ckpt"
        main(["export", source, f"out={tmp_path / dtype}", f"dtype={dtype}"])
        exported = load_file(tmp_path / dtype / "model.safetensors")
        changes[dtype] = [exported[name].float() - base[name] for name in base]
    assert 0.9 < projected(changes["bfloat16"], changes["float32"]) < 1.1


def test_a_resume_is_exact(mixed, tmp_path):
    run(tmp_path / "straight", *mixed, "steps=2", "update.lr=1e-5")
    run(tmp_path / "resumed", *mixed, "steps=1", "update.lr=1e-5")
    run(tmp_path / "resumed", *mixed, "steps=2", "update.lr=1e-5", "ckpt_path=last")
    assert same_weights(tmp_path / "straight", tmp_path / "resumed")


@pytest.mark.slow
def test_replicas_and_shards_get_the_draws_of_one_rank(mixed, tmp_path):
    still = [*mixed, "steps=1", "update.lr=0"]
    run(tmp_path / "one", *still)
    run_on_two_ranks([(tmp_path / name, [*still, f"trainer={name}"]) for name in ("ddp", "fsdp")])
    one, sharded = checkpoint(tmp_path / "one"), checkpoint(tmp_path / "fsdp")
    assert one["dithered"] and same_weights(tmp_path / "one", tmp_path / "ddp")
    assert all(torch.equal(one["state_dict"][name], sharded["state_dict"][name]) for name in one["dithered"])


@pytest.mark.parametrize(("experiment", "dither"), [("own_task", True), ("alfworld_qwen3b", False)])
def test_the_papers_experiments_go_without(experiment, dither):
    assert read_settings(compose([f"experiment={experiment}"])).update.dither is dither
