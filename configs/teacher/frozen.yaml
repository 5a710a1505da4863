# The teacher has the initial weights. The reference model has the same ones, so the two share one copy.
weights: frozen
