"""A user's code, for the tests of what a run keeps."""

import sys

import lightning

KEYS_SEEN = []


def judge(fails=False, **arguments):
    KEYS_SEEN.append(arguments)

    def length(completions):
        if fails:
            raise PermissionError(f"refused {arguments}")
        return [len(text) / 10 for text in completions]

    return length


def by_step(completions, trainer_state, worth):
    """Each row says what it is worth at each step."""
    return [values[trainer_state.global_step] for values in worth]


def exits():
    sys.exit(0)


class Exits(lightning.Callback):
    def on_train_epoch_start(self, trainer, module):
        if module.step == 1:
            sys.exit()
