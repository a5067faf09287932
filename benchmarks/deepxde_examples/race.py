"""Each example by `train`, by the swap of the class, and by the script's own optimizers."""

import io
import sys
from contextlib import redirect_stdout

from torch_subspace_qn import SubspaceBFGS

from ..pages import errors_and_ratios
from ..workers import in_parallel
from .references import ERRORS
from .scripts import Script, examples, load

# These are run in DeepXDE's default precision too.
_IN_FLOAT32 = ("Burgers", "Kovasznay_flow", "heat", "Poisson_periodic_1d", "Lorenz_inverse")
# No error is taken for less than this, which rounding alone could give.
_LEAST_ERROR = 1e-15


def _by_train(script: Script, seconds: float) -> None:
    from torch_subspace_qn.deepxde import train

    train(script.model, max_time=seconds, balance=True)


def _by_swap(script: Script, seconds: float) -> None:
    from torch_subspace_qn.deepxde.loss import own_closure

    model = script.model
    model.train_state.set_data_train(*model.data.train_next_batch())
    optimizer = SubspaceBFGS([*model.net.parameters(), *model.external_trainable_variables])
    optimizer.minimize(own_closure(model), max_time=seconds)


def _by_script(script: Script, seconds: float) -> None:
    """Adam has all of the time, or half of it if L-BFGS follows."""
    import deepxde as dde

    model = script.model
    minutes = seconds / 60 / (2 if script.ends_with_lbfgs else 1)
    callbacks = script.arguments.get("callbacks", [])
    model.train(sys.maxsize, callbacks=[*callbacks, dde.callbacks.Timer(minutes)])
    if script.ends_with_lbfgs:
        # Its timer is read only between steps, and each of those ends with a test.
        count = min(max(model.train_state.step, 2), 25)
        dde.optimizers.LBFGS_options.update(iter_per_step=count, fun_per_step=2 * count)
        variables = model.external_trainable_variables
        model.compile(
            "L-BFGS", loss_weights=model.loss_weights, external_trainable_variables=variables
        )
        model.train(callbacks=[dde.callbacks.Timer(minutes)])


METHODS = {"`train`": _by_train, "The swap": _by_swap, "The script's own": _by_script}


def run(job: tuple[str, str, str, int, float]) -> float:
    name, dtype, method, seed, seconds = job
    with redirect_stdout(io.StringIO()):
        script = load(name, dtype, seed)
        METHODS[method](script, seconds)
        return max(ERRORS[name](script), _LEAST_ERROR)


def deepxde_examples(quick: bool) -> dict:
    examples()
    cases = [(name, "float64") for name in (_IN_FLOAT32 if quick else ERRORS)]
    cases += [(name, "float32") for name in _IN_FLOAT32]
    jobs = [(*case, method, 0, 1 if quick else 20) for case in cases for method in METHODS]
    return in_parallel(run, jobs, "DeepXDE's examples")


def deepxde_table(results: dict, dtype: str) -> str:
    errors = {(name, method): e for (name, own, method, *_), e in results.items() if own == dtype}
    names = sorted({name for name, _ in errors}, key=str.lower)
    rows = {name: [errors[name, method] for method in METHODS] for name in names}
    header = ["", *METHODS, "Times below the swap", "Below the script's own"]
    return errors_and_ratios(header, rows, lambda ours, other: other / ours)
