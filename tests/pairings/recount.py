"""What episodes should have earned and what the loss should have seen, worked out in plain loops."""

from bisect import bisect_left

import torch
from pairings.kinds import Scored
from pairings.users_code import word_in, worth
from pairings.witness import tip
from support import plain_logp

TOLERANCE = 2e-5


def outcome(rigging, flaws, task, replies):
    """The reward and the success that these replies earn, or None if the episode fails."""
    kind, number = rigging.kind, rigging.numbers[task.id]
    if flaws.cannot_begin(number) and (not isinstance(kind, Scored) or kind.begins):
        assert not replies
        return None
    assert replies
    if isinstance(kind, Scored):
        last = replies[-1]
        return None if flaws.caused_by(number, word_in(last)) else (worth(last), worth(last) >= 1)
    game = rigging.env.play(task)
    seen = next(game)
    reward = seen.reward
    for left, reply in enumerate(replies, 1 - len(replies)):
        action = rigging.env.parse(reply).text
        if flaws.caused_by(number, action):
            assert left == 0, "The episode went on after it had failed."
            return None
        seen = game.send(action)
        reward += seen.reward + tip(action)
    if not seen.done and seen.credit_so_far:
        reward += seen.credit_so_far()
    return reward, seen.success


def ids_of(turn):
    return tuple(turn.prompt_ids.tolist()), tuple(turn.token_ids.tolist())


@torch.no_grad()
def logp_of(model, episodes):
    """Of every token of the replies."""
    pairs = [ids_of(turn) for episode in episodes for turn in episode.turns]
    known = {pair: plain_logp(model, *pair)[0].tolist() for pair in set(pairs)}
    return [value for pair in pairs for value in known[pair]]


def without(values, taken):
    """The values that are left when each of `taken` has removed one that equals it but for rounding."""
    left = sorted(values)
    for value in sorted(taken):
        place = bisect_left(left, value - TOLERANCE)
        if place < len(left) and left[place] <= value + TOLERANCE:
            del left[place]
    return left
