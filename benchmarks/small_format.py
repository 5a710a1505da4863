"""How many of experiment=small_products' held-out answers the untrained model knows, in whatever form.

python benchmarks/small_format.py [model.path=FOLDER]
"""

import re
import sys
from collections import Counter

from hydra.utils import instantiate
from transformers import AutoModelForCausalLM, AutoTokenizer

from craft.config import compose

REPLY_TOKENS = 96


def main() -> None:
    config = compose(["experiment=small_products", *sys.argv[1:]])
    env = instantiate(config.env, _convert_="all")
    env.prepare()
    tasks = env.tasks("test")
    answers = [task.data["answer"] for task in tasks]

    tokenizer = AutoTokenizer.from_pretrained(config.model.path, padding_side="left")
    model = AutoModelForCausalLM.from_pretrained(config.model.path, dtype="float32")
    chats = [[{"role": "user", "content": task.text}] for task in tasks]
    inputs = tokenizer.apply_chat_template(
        chats, add_generation_prompt=True, padding=True, return_tensors="pt"
    )
    ids = model.generate(**inputs, max_new_tokens=REPLY_TOKENS, do_sample=False)
    replies = tokenizer.batch_decode(ids[:, inputs["input_ids"].shape[1] :], skip_special_tokens=True)

    pairs = [(answer, re.findall(r"\d+", reply)) for answer, reply in zip(answers, replies, strict=True)]
    counts = {
        "the best fixed reply": max(Counter(answers).values()),
        "the reply's last number is right": sum(numbers[-1:] == [answer] for answer, numbers in pairs),
        "any number in the reply is right": sum(answer in numbers for answer, numbers in pairs),
    }
    for name, count in counts.items():
        print(f"{name:<34} {count}/{len(tasks)}  {count / len(tasks):.1%}")
    print(f"A reply to {tasks[0].text!r}: {replies[0]!r}")


if __name__ == "__main__":
    main()
