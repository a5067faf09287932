"""Error bars from a fresh Hessian, for one problem or many. See docs/uncertainty.md."""
