import lightning
import torch
import torchmetrics


class LongestEpisode(lightning.Callback):
    """One batch is one step, and it holds the episodes of all ranks."""

    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        turns = max(len(episode.turns) for episode in batch.episodes)
        pl_module.log("train/longest_episode", float(turns), batch_size=1)


class TokensPerEpisode(torchmetrics.Metric):
    """craft resets it for each step and each evaluation, and gives `update` their episodes."""

    def __init__(self):
        super().__init__()
        self.add_state("tokens", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("episodes", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, episodes):
        self.tokens += sum(len(turn.token_ids) for episode in episodes for turn in episode.turns)
        self.episodes += len(episodes)

    def compute(self):
        return self.tokens / self.episodes
