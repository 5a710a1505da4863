"""Lightning's batches: episodes that the current weights have just played."""
