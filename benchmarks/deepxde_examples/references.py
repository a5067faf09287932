"""The error of each example: relative L² on other points, or that of its worst constant."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

from .scripts import Script

Truth = Callable[[dict, np.ndarray], np.ndarray]


def _distance(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def _against(truth: Truth, script: Script, columns: slice = slice(None)) -> float:
    points = script.model.data.geom.random_points(10_000).astype(float)
    return _distance(script.model.predict(points)[:, columns], truth(script.variables, points))


def _solution(script: Script) -> float:
    return _against(lambda _, points: script.model.data.soln(points), script)


def _test_data(script: Script) -> float:
    points, truth = script.variables["gen_testdata"]()
    return _distance(script.model.predict(points), truth)


def _l_shape(script: Script) -> float:
    data = np.load("../dataset/Poisson_Lshape.npz")
    inside = np.isfinite(data["y_ref"][:, 0])
    return _distance(script.model.predict(data["X_test"][inside]), data["y_ref"][inside])


def _velocities(components: str, script: Script) -> float:
    def truth(own: dict, points: np.ndarray) -> np.ndarray:
        return np.hstack([own[f"{component}_func"](points) for component in components])

    return _against(truth, script, slice(len(components)))


def _heat(own: dict, points: np.ndarray) -> np.ndarray:
    return own["heat_eq_exact_solution"](points[:, :1], points[:, 1:])


def _populations(own: dict, times: np.ndarray) -> np.ndarray:
    start = 100 / own["ub"], 15 / own["ub"]
    found = solve_ivp(own["func"], (0, 1), start, "DOP853", None, True, rtol=1e-13, atol=1e-15)
    return found.sol(times[:, 0]).T


def _constants(truths: tuple[float, ...], script: Script) -> float:
    pairs = zip(script.model.external_trainable_variables, truths, strict=True)
    return max(abs(variable.item() / truth - 1) for variable, truth in pairs)


_field = partial(_against, columns=slice(1, 2))
_source_term = partial(_field, lambda _, x: -(np.pi**2) * np.sin(np.pi * x))

ERRORS: dict[str, Callable[[Script], float]] = {
    **dict.fromkeys(("Allen_Cahn", "Burgers", "Burgers_RAR"), _test_data),
    "Beltrami_flow": partial(_velocities, "uvw"),
    "Kovasznay_flow": partial(_velocities, "uv"),
    "Lotka_Volterra": partial(_against, _populations),
    "Poisson_Lshape": _l_shape,
    **dict.fromkeys(("heat", "heat_resample"), partial(_against, _heat)),
    **dict.fromkeys(
        (
            *("Euler_beam", "Helmholtz_Dirichlet_2d", "Helmholtz_Neumann_2d_hole"),
            *("Helmholtz_Sound_hard_ABC_2d", "Laplace_disk", "Poisson_Dirichlet_1d"),
            *("Poisson_Neumann_1d", "Poisson_Robin_1d", "Poisson_periodic_1d", "diffusion_1d"),
            *("diffusion_1d_exactBC", "diffusion_1d_resample", "diffusion_reaction"),
            *("elasticity_plate", "ode_2nd", "ode_system"),
        ),
        _solution,
    ),
    "Lorenz_inverse": partial(_constants, (10, 15, 8 / 3)),
    "Navier_Stokes_inverse": partial(_constants, (1, 0.01)),
    "brinkman_forchheimer": partial(_constants, (1e-3, 1e-3)),
    "diffusion_1d_inverse": partial(_constants, (1,)),
    "reaction_inverse": partial(_constants, (0.1, 2)),
    "diffusion_reaction_rate": partial(_field, lambda own, x: own["k"](x)),
    **dict.fromkeys(("elliptic_inverse_field", "elliptic_inverse_field_batch"), _source_term),
}
