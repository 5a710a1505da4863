# The teacher is another model with the same tokenizer. Name it in `teacher.path`.
weights: model
