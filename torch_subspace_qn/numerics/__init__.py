"""Tests and measurements that the single solver, the batch and the error bars share."""
