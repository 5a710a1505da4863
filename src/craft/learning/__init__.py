"""From a step's episodes to new weights."""
