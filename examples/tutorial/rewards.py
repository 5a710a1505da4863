def correct(completions, label, **columns):
    """1 for a reply that is the row's label and no more, else 0."""
    replies = [text.strip().rstrip(".").lower() for text in completions]
    return [float(reply == right) for reply, right in zip(replies, label, strict=True)]
