"""The ways to take an iteration. Each is a `Stepper`, which the driver calls."""
