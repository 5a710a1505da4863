# The teacher has a moving average of the student's weights.
weights: ema
