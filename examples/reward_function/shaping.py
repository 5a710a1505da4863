def get_length_penalty(per_character: float):
    """A factory: craft calls it once with the config's arguments, and it returns the reward function."""

    def length_penalty(completions, **columns):
        return [-per_character * len(text) for text in completions]

    return length_penalty
