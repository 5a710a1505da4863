"""How much of AdamW's updates reaches a model that computes in bfloat16, with dither and without.

    python benchmarks/rounding.py                 SmolLM2-135M-Instruct
    python benchmarks/rounding.py --scale 0.125   the same function, from weights an eighth as large

It fine-tunes on generated queries, with the same batches in each row.
"""

import argparse
import random

import numpy as np
import torch
from torch import Tensor, nn

from craft.config import compose, read_settings
from craft.policy.head import ScoreRequest
from craft.policy.loading import load_policy
from craft.policy.model import Pair, Policy
from craft.policy.source import ModelSource

ROWS = {
    "float32": (torch.float32, False),
    "bfloat16": (torch.bfloat16, False),
    "bfloat16, dithered": (torch.bfloat16, True),
}
TABLES = ("users", "orders", "books", "cars", "films", "shops")
COLUMNS = ("price", "age", "year", "size", "rank", "score")
QUESTIONS = {
    "How many {t} have {c} over {n}?": "SELECT COUNT(*) FROM {t} WHERE {c} > {n};",
    "Mean {c} of {t}?": "SELECT AVG({c}) FROM {t};",
    "Top {n} {t} by {c}?": "SELECT * FROM {t} ORDER BY {c} DESC LIMIT {n};",
    "Which {t} lack a {c}?": "SELECT * FROM {t} WHERE {c} IS NULL;",
}
BATCH, HELD_OUT = 2, 32


def examples(source: ModelSource) -> list[Pair]:
    """Shuffled, and no two alike."""
    texts = {
        (f"{question}\nSQL:".format(t=t, c=c, n=n), f" {query}".format(t=t, c=c, n=n))
        for question, query in QUESTIONS.items()
        for t in TABLES
        for c in COLUMNS
        for n in range(1, 10)
    }
    shuffled = random.Random(0).sample(sorted(texts), len(texts))
    return [Pair(*(np.array(source.tokenizer.encode(text), np.int32) for text in pair)) for pair in shuffled]


@torch.no_grad()
def shrink(policy: Policy, scale: float) -> None:
    """By a power of two, so each weight keeps its place in its gap. The model's function stays the same."""
    body = policy.model.model
    for layer in body.modules():
        if isinstance(layer, nn.Linear | nn.Embedding):
            layer.weight *= scale
            layer.register_forward_hook(lambda layer, inputs, output: output / scale)
    body.norm.weight /= scale  # The output layer is the embedding.


@torch.no_grad()
def arrived(before: list[Tensor], after: list[Tensor], dtype: torch.dtype) -> float:
    """The change of the weights that compute, projected on the change of their float32 copies."""
    along = whole = 0.0
    for start, end in zip(before, after, strict=True):
        change = end - start
        along += float(((end.to(dtype).float() - start.to(dtype).float()) * change).sum())
        whole += float(change.square().sum())
    return along / whole


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--after", type=int, nargs="+", default=[32, 100, 300], help="updates")
    options = parser.parse_args()
    settings = read_settings(compose(["model=smollm2"]))
    source = ModelSource.open(settings.model.path)
    pairs = examples(source)
    held_out, trained = pairs[:HELD_OUT], pairs[HELD_OUT:]

    for name, (dtype, dither) in ROWS.items():
        policy = load_policy(source, settings.model, dtype, dither=dither)
        shrink(policy, options.scale)
        matrices = [weight for weight in policy.parameters() if weight.ndim == 2]
        before = [weight.detach().clone() for weight in matrices]
        size = torch.cat([weight.flatten() for weight in before]).std()
        print(f"{name}: the weights' standard deviation is {size:.3f}")
        optimizer = torch.optim.AdamW(policy.parameters(), settings.update.lr, fused=True)
        for update in range(max(options.after) + 1):
            if update in (0, *options.after):
                with torch.no_grad():
                    loss = -policy.score(held_out, ScoreRequest(1.0)).logp.mean()
                share = f", {arrived(before, matrices, dtype):.1%} arrived" if update else ""
                print(f"  after {update:3d} updates: held-out loss {loss:.3f}{share}", flush=True)
            batch = trained[BATCH * update : BATCH * (update + 1)]
            (-policy.score(batch, ScoreRequest(1.0)).logp.mean()).backward()
            nn.utils.clip_grad_norm_(policy.parameters(), settings.update.max_grad_norm)
            optimizer.step()
            optimizer.zero_grad()


if __name__ == "__main__":
    main()
