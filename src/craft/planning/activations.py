"""The bytes that a pass over one micro-batch holds, beside weights and gradients."""

from dataclasses import dataclass

from craft.planning.shape import Shape
from craft.policy.head import LOGITS_PER_CHUNK


@dataclass(frozen=True)
class Activations:
    shape: Shape
    size: int
    """Of one number."""
    residual_size: int
    """Of one number in the stream between the layers."""
    on_gpu: bool
    longest: int
    computed: float
    """The positions that the model runs."""
    copied: float
    """Those whose keys attention reads: a shared prefix counts for each of its sequences."""
    read: float = 0
    """Those that are a reply's, and so have logits."""

    @property
    def _scores(self) -> float:
        return self.shape.eager_heads * self.longest * self.computed

    @property
    def layer_pass(self) -> float:
        """What one layer has alive at once, with nothing kept for a backward pass."""
        shape, size, computed = self.shape, self.size, self.computed
        mlp = size * computed * (3 * shape.mlp + 3 * shape.experts * shape.hidden)
        attention = size * (4 * shape.queries * computed + 2 * shape.keys * self.copied)
        attention += (4 + 2 * size) * self._scores + 40 * shape.recurrent * computed
        return max(mlp, attention) + 3 * self.residual_size * shape.hidden * computed

    @property
    def kept(self) -> float:
        """What one layer keeps for the backward pass."""
        shape, size = self.shape, self.size
        norms = (4 + self.residual_size + size) * shape.normed
        products = size * (3 * shape.queries + 4 * shape.mlp + 2 * shape.experts * shape.hidden)
        # Linear attention's own chunks are float32.
        own = self.computed * (norms + products + 64 * shape.recurrent)
        return own + 2 * size * shape.keys * self.copied + (4 + size) * self._scores

    def logits(self, backward: bool) -> float:
        vocabulary = self.shape.vocabulary
        unfused = 20 if backward else 8  # Float32 copies: log-softmax, the entropy's factors, gradients.
        if not self.shape.shares_prefixes:
            return vocabulary * (unfused * self.read + self.size * self.computed)
        if self.on_gpu:
            return (2 * self.size + 4) * LOGITS_PER_CHUNK["cuda"]
        return unfused * min(vocabulary * self.read, LOGITS_PER_CHUNK["cpu"])

    @property
    def logit_gaps(self) -> float:
        """An allocator that keeps what is freed seldom fits a chunk of logits where the last one was."""
        further = self.shape.vocabulary * self.read - LOGITS_PER_CHUNK["cpu"]
        return 4 * max(0, further) * self.shape.shares_prefixes

    @property
    def forward(self) -> float:
        return max(self.layer_pass, self.logits(backward=False))

    def backward(self, checkpointed: bool, in_head: float = 0, in_layer: float = 0) -> float:
        """`in_head` and `in_layer` are the weights' gradients that are made there."""
        shape, passing = self.shape, self.layer_pass
        if self.on_gpu:  # The fused kernel makes the keys' gradients for every query head.
            passing = max(passing, 2 * self.size * (shape.queries + shape.keys) * self.copied)
        between = self.computed * self.residual_size * shape.hidden if checkpointed else self.kept
        in_layer += passing + checkpointed * self.kept
        return shape.layers * between + max(in_head + self.logits(backward=True), in_layer)
