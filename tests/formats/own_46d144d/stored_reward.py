"""The reward of the stored run of an own task."""


def length(api_key):
    return lambda completions: [len(text) / 10 for text in completions]
