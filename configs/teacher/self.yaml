# The student's own weights, as they stand at each step's start.
weights: self
