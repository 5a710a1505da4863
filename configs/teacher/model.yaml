# Another model with the same tokenizer, in teacher.path.
weights: model
