"""The entries that torch.optim.LBFGS keeps in the first parameter's state, kept up as it runs."""

from typing import Any


class Counters:
    def __init__(self, state: dict[str, Any]) -> None:
        self._state = state
        self._start = state["n_iter"], state.setdefault("func_evals", 0)

    def attempt(self, number: int, loss: float) -> None:
        """torch counts an iteration when it begins."""
        self._state.update(n_iter=self._start[0] + number, prev_loss=loss)

    def evaluated(self) -> None:
        self._state["func_evals"] = self._state.get("func_evals", 0) + 1

    def refuse(self) -> None:
        """A start that is refused does not count."""
        self._state["func_evals"] = self._start[1]

    def finish(self, loss: float, may_iterate: bool) -> None:
        """DeepXDE stops at a step that adds exactly 1, and never if steps add nothing."""
        if may_iterate and self._start[1] and self._state.get("n_iter") == self._start[0]:
            self.attempt(1, loss)
