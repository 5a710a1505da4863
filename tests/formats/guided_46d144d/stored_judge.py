"""The reward of the stored run of `guided`. About half of all replies succeed."""

from zlib import crc32


def odd(completions):
    return [float(crc32(text.encode()) % 2) for text in completions]
