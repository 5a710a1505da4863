"""Loading a model and scoring tokens with it."""
