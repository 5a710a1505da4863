"""A whole GRPO step, ours and TRL's: one task, 8 episodes with tool calls, float32, reference KL on.

    pip install trl==1.20.0
    python benchmarks/against_trl.py
    python benchmarks/against_trl.py --turns 1 --steps 2

Both generate with transformers: they run the model and draw for every token. A script decides which token
is taken, since a small model seldom writes a call. So both parse the same calls, run the same tool and train
on the same tokens, which is checked, as are the gradients. The last step of each process is timed.
With one turn there is no tool: the prompt has 308 tokens, and each reply 32.
"""

import argparse
import json
import random
import sys
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import distribution
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import torch
from harness import Figures, Meter, compare, in_turn, train_steps
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerBase

from craft.commands.console import quiet_libraries
from craft.rollout.loop import EpisodeLoop
from craft.samplers import Request, transformers

KL_WEIGHT, LEARNING_RATE = 0.01, 1e-6
ONE_TURN_TOKENS, MOST_TOKENS = 32, 2048
SHELVES = " ".join(f"Shelf {n} holds {n % 7 + 2} jars." for n in range(10, 37))
STORY = f"{SHELVES} Write a long story about this room."
QUESTION = "A jar of plum jam is on one of the pantry's shelves, which are numbered 10 to 36. Which one?"
MUSING = "maybe the next shelf has jam so I should look there first and then check another one for a jar"


def look(shelf: int) -> str:
    """Lists what is on a shelf.

    Args:
        shelf: The shelf's number.
    """
    goods = random.Random(shelf).sample(["rice", "honey", "beans", "salt", "oil", "flour", "tea"], 3)
    return f"Shelf {shelf} holds {', '.join(goods)} and {shelf % 7 + 2} empty jars."


def reward(completions: list, **_: object) -> list[float]:
    return [float(len(messages[-1]["content"]) % 3) for messages in completions]


@dataclass
class Script:
    """The replies of one step's episodes, and a record of what they answered."""

    prompt: list[dict[str, str]]
    replies: list[list[list[int]]]
    """By episode and turn."""
    given: list[list[list[int]]] = field(default_factory=list)

    @classmethod
    def write(cls, tokenizer: PreTrainedTokenizerBase, group: int, turns: int) -> "Script":
        """Replies begin with random words, so siblings share their prompt and little else."""
        rng, words = random.Random(0), MUSING.split()

        def reply(turn: int) -> list[int]:
            if turns == 1:
                ids = tokenizer.encode(" ".join(rng.choices(words, k=ONE_TURN_TOKENS)))[: ONE_TURN_TOKENS - 1]
                return [*ids, tokenizer.eos_token_id]
            thought, shelf = " ".join(rng.choices(words, k=rng.randint(4, 10))), rng.randint(10, 36)
            call = json.dumps({"name": "look", "arguments": {"shelf": shelf}})
            end = f"<tool_call>\n{call}\n</tool_call>" if turn + 1 < turns else f"It is on shelf {shelf}."
            return tokenizer.encode(f"{thought}.\n{end}{tokenizer.eos_token}")

        prompt = [{"role": "user", "content": STORY if turns == 1 else QUESTION}]
        return cls(prompt, [[reply(turn) for turn in range(turns)] for _ in range(group)])

    @property
    def group(self) -> int:
        return len(self.replies)

    @property
    def has_calls(self) -> bool:
        return len(self.replies[0]) > 1

    def begin_step(self) -> None:
        self.given = [[] for _ in self.replies]

    def reply(self, episode: int, prompt: list[int]) -> list[int]:
        self.given[episode].append(prompt)
        return self.replies[episode][len(self.given[episode]) - 1]

    def figures(self) -> Figures:
        prompts = [prompt for episode in self.given for prompt in episode]
        return {
            "prompts": len(prompts),
            "checksum": zlib.crc32(repr(prompts).encode()),
            "first_prompt": len(prompts[0]),
            "last_prompt": sum(len(episode[-1]) for episode in self.given) / self.group,
        }


def ours(model: str, script: Script, steps: int) -> Figures:
    replies: dict[int, list[int]] = {}
    real_draw = transformers._draw

    class Scripted(transformers.TransformersSampler):
        def sync(self, policy: torch.nn.Module) -> None:
            script.begin_step()
            meter.start()
            super().sync(policy)

        def submit(self, requests: Sequence[Request]) -> None:
            replies.update({each.id: script.reply(each.id, each.prompt.tolist()) for each in requests})
            super().submit(requests)

    def draw(logits: torch.Tensor, rows: list) -> tuple[torch.Tensor, torch.Tensor]:
        """With true log-probabilities, so that the update's own check holds the sampler to the trainer."""
        real_draw(logits, rows)
        tokens = torch.tensor([replies[row.request.id][len(row.tokens)] for row in rows])
        return tokens, logits.log_softmax(-1).gather(1, tokens[:, None])[:, 0]

    with TemporaryDirectory() as folder, Meter() as meter, meter.over_our_phases():
        tasks = Path(folder, "tasks.jsonl")
        tasks.write_text(json.dumps({"prompt": script.prompt}))
        task = ["env=prompts", f"env.train={tasks}", f"env.test={tasks}", "env.reward=against_trl.reward"]
        task += ["env.tools=[against_trl.look]"] * script.has_calls
        task += ["rollout.tasks_per_step=1", f"rollout.group_size={script.group}"]
        task += [f"rollout.max_turns={len(script.replies[0])}", "env.tool_threads=0"]
        loss = ["method=grpo", f"kl_weight={KL_WEIGHT}", "method.entropy_weight=0", "method.dual_clip=1e6"]
        update = [f"update.lr={LEARNING_RATE}", "update.weight_decay=0", "update.mini_batch_turns=100000"]
        with (
            mock.patch.multiple(transformers, TransformersSampler=Scripted, _draw=draw),
            mock.patch.object(EpisodeLoop, "run", meter.phase("rollout")(EpisodeLoop.run)),
        ):
            rows = train_steps(f"model.path={model}", "trainer=cpu", f"steps={steps}", *task, *loss, *update)
    return rows[-1] | meter.figures | script.figures()


def grpo_config(folder: str, steps: int, group: int, micro_batch: int, **changes: object) -> object:
    from trl import GRPOConfig

    settings = {
        "output_dir": folder,
        "max_steps": steps,
        "per_device_train_batch_size": micro_batch,
        "gradient_accumulation_steps": group // micro_batch,
        "num_generations": group,
        "max_completion_length": MOST_TOKENS,
        "beta": KL_WEIGHT,
        "learning_rate": LEARNING_RATE,
        "lr_scheduler_type": "constant",
        "optim": "adamw_torch_fused",
        "use_cpu": True,
        "bf16": False,
        "model_init_kwargs": {"dtype": "float32"},
        "gradient_checkpointing": False,
        "save_strategy": "no",
        "report_to": "none",
        "logging_steps": 1,
        "disable_tqdm": True,
    }
    return GRPOConfig(**settings | changes)


def trl(model: str, script: Script, steps: int, micro_batch: int) -> Figures:
    from datasets import Dataset
    from transformers import PrinterCallback, TrainerCallback
    from trl import GRPOTrainer

    class Clock(TrainerCallback):
        def on_step_begin(self, *_: object, **__: object) -> None:
            script.begin_step()
            meter.start()

        def on_step_end(self, *_: object, **__: object) -> None:
            meter.stop()

    class Scripted(GRPOTrainer):
        def _generate(self, prompts: list) -> tuple:
            with meter.phase("rollout"):
                return super()._generate(prompts)

        def _generate_single_turn(self, prompt_ids: list, *given: object, **named: object) -> tuple:
            """Every episode has every turn, so a row's number is its episode's."""
            replies = [script.reply(episode, ids) for episode, ids in enumerate(prompt_ids)]
            start = max(map(len, prompt_ids))

            def allowed(row: int, ids: torch.Tensor) -> list[int]:
                return [replies[row][min(len(ids) - start, len(replies[row]) - 1)]]

            generate = partial(self.model.generate, prefix_allowed_tokens_fn=allowed)
            with mock.patch.object(self.model, "generate", generate):
                return super()._generate_single_turn(prompt_ids, *given, **named)

    with TemporaryDirectory() as folder, Meter() as meter:
        config = grpo_config(folder, steps, script.group, micro_batch)
        prompts = Dataset.from_list([{"prompt": script.prompt}] * steps)
        tools = [look] if script.has_calls else None
        trainer = Scripted(model, reward, config, prompts, tools=tools, callbacks=[Clock()])
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    norm = trainer.state.log_history[steps - 1]["grad_norm"]
    return meter.figures | script.figures() | {"update/grad_norm": norm}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="or a folder")
    parser.add_argument("--group", type=int, default=8, help="episodes")
    parser.add_argument("--turns", type=int, default=4, help="all but the last call the tool")
    parser.add_argument("--steps", type=int, default=1)
    parser.add_argument(
        "--trl-micro-batch", type=int, nargs="+", default=[1], help="episodes; one side for each"
    )
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if any(options.group % size for size in options.trl_micro_batch):
        parser.error("--trl-micro-batch must divide --group")
    quiet_libraries()
    tokenizer = AutoTokenizer.from_pretrained(options.model)
    script = Script.write(tokenizer, options.group, options.turns)
    if script.has_calls:  # SmolLM2's own template offers no tools. Qwen2.5's has the same control tokens.
        template = distribution("trl").locate_file("trl/chat_templates/qwen2_5.jinja")
        tokenizer.chat_template = template.read_text()
    with TemporaryDirectory() as model:
        AutoModelForCausalLM.from_pretrained(options.model).save_pretrained(model)
        tokenizer.save_pretrained(model)
        sides = {"craft": partial(ours, model, script, options.steps)}
        for size in options.trl_micro_batch:
            sides[f"TRL, {size} at a time"] = partial(trl, model, script, options.steps, size)
        found = in_turn(sides, options.repeats)
    craft, generated = found.pop("craft"), sum(len(reply) for own in script.replies for reply in own)
    print(f"{craft['prompts']:.0f} replies of {generated} tokens in all, {torch.get_num_threads()} threads")
    print(f"prompts grow from {craft['first_prompt']:.0f} tokens to a mean of {craft['last_prompt']:.0f}")
    print(f"our sampler's log-probabilities are within {craft['sampler/logp_gap_max']:.1e} of our trainer's")
    for name, theirs in found.items():
        if theirs["checksum"] != craft["checksum"]:
            sys.exit("The two sides did not generate from the same tokens.")
        compare(name, theirs, craft)


if __name__ == "__main__":
    main()
