# A moving average of the student's weights.
weights: ema
