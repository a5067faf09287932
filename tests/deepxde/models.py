"""Small DeepXDE models."""

import numpy as np
import torch


def on_boundary(_, is_on):
    return is_on


def compiled(dde, data, outputs=1, regularization=None, **options):
    widths = [data.geom.dim, 12, 12, outputs]
    net = dde.nn.FNN(widths, "tanh", "Glorot uniform", regularization=regularization)
    model = dde.Model(data, net)
    model.compile("adam", lr=1e-3, verbose=0, **options)
    return model


def sine(x):
    return np.sin(2 * x)


def poisson(dde, conditions=(), factor=1, **options):
    """Return the data of factor · u″ = −4 sin 2x on an interval."""
    line = dde.geometry.Interval(0, 1)
    options = {"num_domain": 6, "num_boundary": 2, "solution": sine, "num_test": 20} | options
    return dde.data.PDE(
        line,
        lambda x, u: factor * dde.grad.hessian(u, x) + 4 * torch.sin(2 * x),
        [dde.icbc.DirichletBC(line, sine, on_boundary), *conditions],
        **options,
    )


def target(x):
    return np.sin(3 * x[:, :1]) + x[:, 1:2] ** 2


def at_side(axis, value):
    return lambda x, is_on: is_on and abs(x[axis] - value) < 1e-12


def with_every_condition(dde):
    """Two equations in x, y and t, with an auxiliary variable, transforms and weights."""
    icbc = dde.icbc
    square = dde.geometry.Rectangle([0, 0], [1, 1])
    geometry = dde.geometry.GeometryXTime(square, dde.geometry.TimeDomain(0, 1))
    sensors = geometry.random_points(9)
    conditions = [
        icbc.DirichletBC(geometry, target, at_side(0, 0)),
        icbc.NeumannBC(geometry, target, at_side(1, 1), component=1),
        icbc.RobinBC(geometry, lambda _, u: u[:, :1] ** 2, on_boundary),
        icbc.PeriodicBC(geometry, 0, at_side(0, 1)),
        icbc.PeriodicBC(geometry, 1, at_side(1, 0), derivative_order=1, component=1),
        icbc.OperatorBC(geometry, lambda x, u, at: u - torch.tensor(target(at)), at_side(1, 0)),
        icbc.IC(geometry, target, on_boundary),
        icbc.PointSetBC(sensors, sensors[:, :2], component=[0, 1]),
        icbc.PointSetBC(sensors, target(sensors), batch_size=4),
        icbc.PointSetOperatorBC(sensors, 0.5, lambda x, u, _: dde.grad.jacobian(u, x, 0, 2)),
    ]

    def equations(x, u, forcing):
        return [dde.grad.jacobian(u, x, 0, 2) - forcing, dde.grad.hessian(u, x, 1) - u[:, :1]]

    data = dde.data.TimePDE(
        geometry,
        equations,
        conditions,
        30,
        40,
        10,
        "pseudo",
        sensors,
        auxiliary_var_function=target,
    )
    model = compiled(dde, data, 2, loss_weights=list(range(1, 13)))
    model.net.apply_feature_transform(torch.sin)
    model.net.apply_output_transform(lambda x, u: u + x[:, :1])
    return model


def with_interface(dde):
    square = dde.geometry.Rectangle([0, 0], [1, 1])
    conditions = [
        dde.icbc.Interface2DBC(square, target, at_side(0, 0), at_side(0, 1), direction)
        for direction in ("normal", "tangent")
    ]
    data = dde.data.PDE(square, None, conditions, 0, 20, "uniform")
    return compiled(dde, data, 2)


def parameters(model):
    return [*model.net.parameters(), *model.external_trainable_variables]
