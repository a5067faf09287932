"""A change of variables x = Wz, learned from the pairs. docs/method.md has the formulas."""
