# The teacher has the student's own weights, as they stand at the start of each step.
weights: self
