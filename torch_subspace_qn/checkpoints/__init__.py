"""The saved form of a run: its format, its migrations and its checks."""
