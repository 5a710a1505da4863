import re


def correct(completions, answer, **columns):
    """1 where the reply's last number is the row's answer. Each argument has one entry an episode."""
    last_numbers = [re.findall(r"\d+", text)[-1:] for text in completions]
    return [float(last == [right]) for last, right in zip(last_numbers, answer, strict=True)]
