"""The tensors that a method is given, and the terms that it gives back."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class ScoredGroup:
    """All the reply tokens of one group, as `Method.credit` gets them.

    Each field is a tensor with one entry for each token, ordered by episode, then turn, then position. None
    of them carries a gradient.
    """

    episode: Tensor
    """The number of the token's episode within the group, from 0."""
    turn: Tensor
    """The number of the token's turn within its episode, from 0."""
    offset: Tensor
    """The token's position within its reply, from 0."""
    advantage: Tensor
    """The advantage of the token's turn."""
    old: Tensor
    """The student's log-probability of the token, under the weights that began the step."""
    teacher: Tensor | None
    """The teacher's log-probability of the token. It is None unless the method sets `needs_teacher`."""
    trust: Tensor | None = None
    """0 where the teacher had no hint, and otherwise 1. Where it is 0, `teacher` equals `old`."""


@dataclass(frozen=True)
class Tokens:
    """The reply tokens of one micro-batch, as `Method.terms` gets them.

    Each field is a tensor with one entry for each token, unless it says otherwise. A micro-batch holds whole
    turns from any groups, so it cannot be used to compare siblings. A field that the method has not asked for
    is None.
    """

    logp: Tensor
    """The token's log-probability under the current weights. It carries the gradient."""
    entropy: Tensor
    """The entropy of the model's distribution at the token. It carries the gradient."""
    old: Tensor
    """The token's log-probability under the weights that began the step."""
    advantage: Tensor
    """The advantage of the token's turn."""
    ref: Tensor | None = None
    """The token's log-probability under the initial weights. Ask for it with `needs_reference`."""
    teacher: Tensor | None = None
    """The teacher's log-probability of the token. Ask for it with `needs_teacher`."""
    credit: Tensor | None = None
    """What `Method.credit` returned for the token."""
    rival: Tensor | None = None
    """The log-probability of another likely token, drawn at random. It carries the gradient.

    Ask for it with `Needs.rivals`.
    """
    importance: Tensor | None = None
    """The weight that corrects for the sampler's rounding. It is there if `update.importance_cap` is set."""
    trust: Tensor | None = None
    """The weight of the token's turn in distillation. It comes with `needs_teacher`.

    It is 0 where the teacher had no hint and otherwise 1, unless `Method.vet` changed it.
    """
    buckets: Tensor | None = None
    """The student's log-probabilities of the teacher's k likeliest tokens, and of all the others together.

    Its shape is `[tokens, k + 1]`, and it carries the gradient. Ask for it with `Needs.top_k`.
    """
    teacher_buckets: Tensor | None = None
    """The teacher's log-probabilities of the same k + 1 outcomes."""
    turn: Tensor | None = None
    """The number of the token's turn within the micro-batch, from 0."""
    sampled: Tensor | None = None
    """1 where the student sampled the token without a hint, and otherwise 0."""
    imitation: Tensor | None = None
    """The weight with which the token's turn is imitated. It is 0 for the student's own turns."""


@dataclass(frozen=True)
class Coefficients:
    """The numbers that may change from step to step, as `Method.terms` gets them.

    `lam` and `mu` come from the method's `control_law` if it has one, and otherwise from its
    `fixed_coefficients`.
    """

    step: int
    """The number of the current step, from 1."""
    lam: float
    """Lambda, the weight of the method's own term, such as its distillation loss."""
    mu: float
    """Mu, the weight of the KL penalty."""


@dataclass(frozen=True)
class Term:
    """One part of the loss.

    craft averages `values` over the mini-batch and over all ranks, as `update.aggregation` says. It logs that
    average, and adds `weight` times the average to the loss.
    """

    weight: float
    """The term's weight in the loss. With 0, the term is only logged."""
    values: Tensor
    """A tensor with one value for each token of the micro-batch."""
