"""Scoring and update for one step on real ALFWorld games: ours, and SDAR's recipe written plainly.

    python benchmarks/update.py --data FOLDER_OF_GAMES
    python benchmarks/update.py --data FOLDER_OF_GAMES --layers 2 --groups 2 --walks 8 --keep 12

Episodes are random walks, and each response is random words of the game and then its command. A few turns of
each walk are kept, drawn at random: the first turns alone would share nearly all of their prompts.
With --layers the model has fewer layers, the vocabulary cut in proportion, and random weights.
"""

import argparse
import copy
import math
import random
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import torch
from harness import Figures, Meter, compare, in_turn, train_steps
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from craft import lit_module
from craft.commands.console import quiet_libraries
from craft.config import build, compose, read_settings
from craft.datamodules.player import Rollouts
from craft.datamodules.rollouts import RolloutDataModule
from craft.episode import Episode, Group, Task, Turn
from craft.experiment import Experiment, resolve
from craft.learning.mini_batches import mini_batches
from craft.learning.update import as_tokens
from craft.methods import Coefficients, Method
from craft.methods.batch import Batch, ScoredTurn
from craft.policy.head import TokenScores
from craft.policy.matmul import linear
from craft.rollout.prompts import PastTurn
from craft.seeding import derive_seed

SKILL_TOKENS = 950
# As in the paper, where a mini-batch of 256 draws on 16 groups. More would flatter the sharing.
MINI_BATCH_TURNS_A_GROUP = 16

# The shrunken model has fewer embeddings than tokens, and `random_walk` folds the ids into them.
mock.patch("craft.policy.source.require_embeddings").start()


def shrink(model: str, layers: int, out: Path) -> None:
    config = AutoConfig.from_pretrained(model)
    config.vocab_size = config.vocab_size * layers // config.num_hidden_layers
    config.num_hidden_layers, config.initializer_range = layers, 0.01
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(config).save_pretrained(out)
    AutoTokenizer.from_pretrained(model).save_pretrained(out)


def random_walk(experiment: Experiment, task: Task, turns: int, rng: random.Random) -> Episode:
    prompter, vocabulary = experiment.prompter, experiment.source.config.vocab_size
    tokenizer, episode, past = prompter.tokenizer, Episode(task, reward=rng.choice([0.0, 10.0])), []
    skills = tokenizer.decode(tokenizer.encode(experiment.skills.for_task(task).text * 2)[:SKILL_TOKENS])
    play = experiment.env.play(task)
    observation = next(play)
    while len(past) < turns and not observation.done:
        prompt, action = prompter.student(task, observation, past), rng.choice(observation.actions)
        thought = " ".join(rng.choices(prompt.message.split(), k=rng.randint(35, 85)))
        response = f"<think>{thought}</think><action>{action}</action>"
        ids = np.array(tokenizer.encode(response), np.int32) % vocabulary
        logp = np.full(len(ids), np.nan, np.float32)
        teacher = prompter.with_hint(prompt, skills).ids % vocabulary
        episode.turns.append(Turn("", response, action, True, prompt.ids % vocabulary, ids, logp, teacher))
        past.append(PastTurn(len(past) + 1, observation.text, action))
        observation = play.send(action)
    return episode


def ours(groups: list[Group], overrides: list[str]) -> Figures:
    def played(*_: object) -> Rollouts:
        meter.start()
        return Rollouts(groups, {"time/rollout": 1.0, "time/sync": 0.0})

    with (
        Meter() as meter,
        meter.over_our_phases(),
        mock.patch.object(RolloutDataModule, "collect", played),
    ):
        (row,) = train_steps(*overrides)
    return row | meter.figures


def with_whole_last_layer(groups: list[Group], overrides: list[str]) -> Figures:
    """Skipping in the last layer saves far more of a shallow model than of a real one."""
    with mock.patch("craft.policy.prefix_tree.FEW_POSITIONS", math.inf):
        return ours(groups, overrides)


def peak_gflops(multiply: Callable, matrix: object) -> float:
    return (
        2 * len(matrix) ** 3 / min(timeit.repeat(lambda: multiply(matrix, matrix), number=1, repeat=99)) / 1e9
    )


def profile_update(groups: list[Group], overrides: list[str], seconds: float) -> None:
    """Where the update's time goes, and its matrix products over the `seconds` that it takes unprofiled."""
    profiler, update = torch.profiler.profile(with_flops=True, record_shapes=True), lit_module.update

    def profiled(*arguments: object) -> object:
        with profiler:
            return update(*arguments)

    with mock.patch.object(lit_module, "update", profiled):
        total = ours(groups, overrides)["time/update"]
    operators = sorted(profiler.key_averages(), key=lambda operator: -operator.self_cpu_time_total)
    for operator in operators[:14]:
        print(f"{operator.self_cpu_time_total / 1e6 / total:6.1%}  {operator.key}")
    flops = sum(operator.flops for operator in operators if operator.key.endswith("mm"))
    for event in (event for event in profiler.events() if event.name.startswith("mkldnn::")):
        rows, weight, *_ = event.input_shapes  # The profiler does not count oneDNN's products.
        flops += 2 * math.prod(rows) * weight[0]
    gflops = flops / seconds / 1e9
    matrix = torch.rand(2048, 2048)
    peaks = {
        name: peak_gflops(multiply, matrix) for name, multiply in (("torch", torch.mm), ("ours", linear))
    }
    peaks["NumPy"] = peak_gflops(np.matmul, matrix.numpy())
    print(f"update: {gflops:.0f} GFLOP/s of matrix products, attention's not counted")
    for name, peak in peaks.items():
        print(f"{gflops / peak:.0%} of the peak of {peak:.0f} GFLOP/s ({name})")


def one_pass(model: torch.nn.Module, prompt: np.ndarray, response: np.ndarray) -> torch.Tensor:
    """Logits at every position, but the softmax only where it is read, which favours this side."""
    ids = torch.from_numpy(np.concatenate([prompt, response])).long()
    logp = model(ids[None], use_cache=False).logits[0, len(prompt) - 1 : -1].log_softmax(-1)
    chosen = logp.gather(1, ids[len(prompt) :, None])[:, 0]
    return torch.stack([chosen, -(logp.exp() * logp).sum(-1)]) if torch.is_grad_enabled() else chosen


def plain(groups: list[Group], overrides: list[str]) -> Figures:
    with Meter() as meter:
        norm = plain_step(groups, overrides, meter)
    return meter.figures | {"update/grad_norm": norm}


def plain_step(groups: list[Group], overrides: list[str], meter: Meter) -> float:
    """Returns the mean gradient norm."""
    settings = read_settings(compose(overrides))
    method, update = build("method", settings.method, Method), settings.update
    model = AutoModelForCausalLM.from_pretrained(settings.model.path, dtype=torch.float32)
    reference = copy.deepcopy(model)
    optimizer = torch.optim.AdamW(model.parameters(), update.lr, weight_decay=update.weight_decay, fused=True)
    coefficients = Coefficients(1, *method.control_law.coefficients(method.control_law.initial_ema))
    turns, norms = [ScoredTurn(**vars(turn)) for turn in Batch(groups).turns], []
    meter.start()
    with torch.no_grad(), meter.phase("scoring"):
        for turn in turns:
            turn.old_logp = one_pass(model, turn.prompt_ids, turn.token_ids).numpy()
            turn.teacher_logp = one_pass(model, turn.teacher_prompt_ids, turn.token_ids).numpy()
            turn.ref_logp = one_pass(reference, turn.prompt_ids, turn.token_ids).numpy()
    turns = method.weigh(Batch(groups).with_turns(turns), {}, settings.advantage)[0].turns
    for batch in mini_batches(
        [1] * len(turns), update.mini_batch_turns, False, derive_seed(settings.seed, "update", 1)
    ):
        count = sum(len(turns[index].token_ids) for index in batch)
        for turn in (turns[index] for index in batch):
            scores = TokenScores(*one_pass(model, turn.prompt_ids, turn.token_ids), None, None, None)
            tokens = as_tokens([turn], scores, method.needs, None)
            terms = method.terms(tokens, coefficients).values()
            (sum(term.weight * term.values.sum() for term in terms if term.weight) / count).backward()
        norms.append(math.sqrt(sum(float(p.grad.square().sum()) for p in model.parameters())))
        torch.nn.utils.clip_grads_with_norm_(
            model.parameters(), update.max_grad_norm, torch.tensor(norms[-1])
        )
        optimizer.step()
        optimizer.zero_grad()
    meter.stop()
    return float(np.mean(norms))


def against_plain(groups: list[Group], overrides: list[str], repeats: int, details: bool) -> None:
    sides = {"plain": partial(plain, groups, overrides), "craft": partial(ours, groups, overrides)}
    if details:
        sides["whole last layer"] = partial(with_whole_last_layer, groups, overrides)
    found = in_turn(sides, repeats)
    compare("plain", found["plain"], found["craft"])
    if details:
        ratio = found["plain"]["cpu_seconds"] / found["whole last layer"]["cpu_seconds"]
        print(f"plain / whole last layer: {ratio:.2f} in CPU time", flush=True)
        profile_update(groups, overrides, found["craft"]["time/update"])


def against_sdar(groups: list[Group], overrides: list[str], repeats: int) -> None:
    """The difference is below a machine's drift, so it takes many short pairs, in alternating order."""
    ratios, credit = [], []
    for number in range(repeats):
        order = ("craft", "sdar") if number % 2 else ("sdar", "craft")
        rows = {name: ours(copy.deepcopy(groups), [*overrides, f"method={name}"]) for name in order}
        ratios.append(rows["craft"]["seconds"] / rows["sdar"]["seconds"])
        credit.append(rows["craft"]["time/credit"] / rows["craft"]["seconds"])
    low, median, high = np.percentile(ratios, [25, 50, 75])
    print(f"craft / sdar: median {median:.3f}, quartiles {low:.3f} and {high:.3f}")
    print(f"credit's share of craft's time: {np.median(credit):.3%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="or a folder")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--layers", type=int, help="shrink the model to this many")
    parser.add_argument("--groups", type=int, default=1, help="games")
    parser.add_argument("--walks", type=int, default=4, help="episodes of each game")
    parser.add_argument("--turns", type=int, default=12, help="the length of a walk")
    parser.add_argument("--keep", type=int, default=1, help="the turns of each walk that are trained on")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--against", choices=["plain", "sdar"], default="plain")
    parser.add_argument("--details", action="store_true", help="add a profile, and a side without skipping")
    parser.add_argument("overrides", nargs="*")
    options, rng = parser.parse_args(), random.Random(0)
    quiet_libraries()
    with TemporaryDirectory() as folder:
        model = folder if options.layers else options.model
        if options.layers:
            shrink(options.model, options.layers, Path(folder))
        overrides = ["experiment=alfworld_qwen3b", f"env.data_dir={options.data}", f"model.path={model}"]
        overrides += [
            "trainer=cpu",
            "sampler=transformers",
            "model.activation_checkpointing=false",
            "steps=1",
        ]
        overrides += [
            f"update.mini_batch_turns={MINI_BATCH_TURNS_A_GROUP * options.groups}",
            *options.overrides,
        ]
        experiment = resolve(compose(overrides))
        groups = [
            Group(
                index, task, [random_walk(experiment, task, options.turns, rng) for _ in range(options.walks)]
            )
            for index, task in enumerate(rng.sample(experiment.train_tasks, options.groups))
        ]
        for episode in (episode for group in groups for episode in group.episodes):
            kept = rng.sample(range(len(episode.turns)), min(options.keep, len(episode.turns)))
            episode.turns = [episode.turns[index] for index in sorted(kept)]
        turns = [turn for group in groups for turn in group.turns]
        print(f"{len(turns)} turns, {torch.get_num_threads()} threads; mean tokens:", end=" ")
        for name in ("prompt_ids", "teacher_prompt_ids", "token_ids"):
            print(name, round(np.mean([len(getattr(turn, name)) for turn in turns])), end="  ")
        print()
        if options.against == "sdar":
            against_sdar(groups, overrides, options.repeats)
        else:
            against_plain(groups, overrides, options.repeats, options.details)


if __name__ == "__main__":
    main()
