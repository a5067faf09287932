"""Means over more samples than one evaluation should read. docs/method.md has the rules."""
