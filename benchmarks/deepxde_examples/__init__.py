"""DeepXDE's own examples, which are taken from its source distribution at run time."""
