"""The side that faces torch.optim: parameter groups, options, and what lasts between steps."""
