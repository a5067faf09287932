"""Gauss-Newton steps for a MeanSquare: on sketches of fresh samples, or on all of the data."""
