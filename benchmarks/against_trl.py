"""A whole GRPO step, ours and TRL's: one prompt, 8 completions of 32 tokens, float32, reference KL on.

    pip install trl==1.20.0
    python benchmarks/against_trl.py

Both generate with transformers. Each process takes two steps, and the second is timed.
"""

import argparse
import time
from collections.abc import Sequence
from functools import partial
from tempfile import TemporaryDirectory

from harness import Figures, in_turn, train_steps

from craft.envs import Action, Environment, Observation, Play, Task

GROUP, TOKENS, KL_WEIGHT = 8, 32, 0.01
SHELVES = " ".join(f"Shelf {n} holds {n % 7 + 2} jars." for n in range(10, 37))
PROMPT = f"{SHELVES} Write a long story about this room."


def reward(text: str) -> float:
    return float(len(text) % 3)


class OnePrompt(Environment):
    def tasks(self, split: str) -> Sequence[Task]:
        return [Task("only", PROMPT)]

    def parse(self, response: str) -> Action:
        return Action(response)

    def play(self, task: Task) -> Play:
        response = yield Observation("")
        yield Observation("", reward=reward(response), done=True)


def ours(model: str) -> Figures:
    row = train_steps(
        *(
            "~env",
            "+env={_target_:against_trl.OnePrompt}",
            "prompt.template='{{task}}'",
            "prompt.max_tokens=512",
        ),
        *("method=grpo", f"kl_weight={KL_WEIGHT}", "update.lr=1e-6", f"model.path={model}", "steps=2"),
        *("rollout.tasks_per_step=1", f"rollout.group_size={GROUP}", f"rollout.max_response_tokens={TOKENS}"),
    )[-1]
    return row | {"seconds": row["time/step"], "tokens": row["train/response_tokens"]}


def trl(model: str, checkpointing: bool) -> Figures:
    from datasets import Dataset
    from transformers import PrinterCallback, TrainerCallback
    from trl import GRPOConfig, GRPOTrainer

    times = []

    class Clock(TrainerCallback):
        def on_step_end(self, *args: object, **kwargs: object) -> None:
            times.append(time.perf_counter())

    def rewards(completions: list, **_: object) -> list[float]:
        return [reward(messages[0]["content"]) for messages in completions]

    with TemporaryDirectory() as folder:
        config = GRPOConfig(
            output_dir=folder,
            max_steps=2,
            per_device_train_batch_size=GROUP,
            num_generations=GROUP,
            max_completion_length=TOKENS,
            beta=KL_WEIGHT,
            learning_rate=1e-6,
            use_cpu=True,
            bf16=False,
            model_init_kwargs={"dtype": "float32"},
            gradient_checkpointing=checkpointing,
            save_strategy="no",
            report_to="none",
            logging_steps=1,
            disable_tqdm=True,
        )
        prompts = Dataset.from_list([{"prompt": [{"role": "user", "content": PROMPT}]}] * 2)
        trainer = GRPOTrainer(model, rewards, config, prompts, callbacks=[Clock()])
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    return {"seconds": times[1] - times[0], "tokens": trainer.state.log_history[1]["completions/mean_length"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="or a folder")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    sides = {
        "craft": partial(ours, options.model),
        "TRL": partial(trl, options.model, False),
        "TRL, checkpointing": partial(trl, options.model, True),
    }
    found = in_turn(sides, options.repeats)
    craft = found.pop("craft")
    prompt = craft["tokens/batch"] / 2 / GROUP - craft["tokens"] + 1  # The reference's pass and the update's.
    print(f"prompt: {prompt:.0f} tokens; our completions: {craft['tokens']:.1f}")
    print("craft by phase:", *(f"{key[5:]} {value:.2f} s " for key, value in craft.items() if "time/" in key))
    for name, theirs in found.items():
        speed, memory = theirs["seconds"] / craft["seconds"], craft["peak_mb"] / theirs["peak_mb"]
        print(f"{name} ({theirs['tokens']:.1f} tokens): {speed:.2f}x as fast, in {memory:.0%} of its memory")


if __name__ == "__main__":
    main()
