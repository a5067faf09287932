"""Chooses the method and the sample for a SampleMean or a MeanSquare. Start at controller.py."""
