"""Algorithm 1, and the parts that it calls. Start at loop.py."""
