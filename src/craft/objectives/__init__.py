"""Pure tensor functions, one file for each idea of the paper."""
