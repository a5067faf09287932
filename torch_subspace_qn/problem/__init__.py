"""The parameters and the closure, as a function of one flat vector."""
