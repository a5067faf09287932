"""The one loop of a run, with its budget, its validation and its ways to end."""
