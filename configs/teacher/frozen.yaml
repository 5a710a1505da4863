# The initial weights. They are the reference's, so there is no third copy.
weights: frozen
