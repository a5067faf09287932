"""The ways to find a step. Each is a `Method`, which the driver calls."""
