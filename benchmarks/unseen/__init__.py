"""The error on unseen points at equal time, for sampling and validation."""
