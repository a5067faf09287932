"""From the parameters and the option `shapes` to the blocks of the preconditioner."""

import math
from functools import reduce
from typing import Any, NamedTuple

import torch

from ..preconditioner.plan import FEWEST_VARIABLES, Block, Plan, Shape, make_plan, tile_count
from ..problem.box import Box
from ..problem.parameters import Parameters
from ..ranks.interface import Ranks
from ..ranks.partition import runs_within
from ..run.options import Options
from .options import Group, parameter_names
from .variable_options import storable


class Part(NamedTuple):
    """A trainable parameter, or one of the tensors that lie in it."""

    name: str
    shape: Shape
    declared: bool


def read_parts(groups: list[Group], parameters: Parameters, ranks: Ranks) -> list[Part]:
    entries = _entries(groups)
    names = parameter_names(groups)
    parts = []
    found = zip(parameters.positions, parameters.tensors, ranks.partition.shapes, strict=True)
    for position, p, real_shape in found:
        name = names[position] or f"parameter {position}"
        shapes = entries[position]
        start = 0
        if shapes is None:
            parts.append(Part(name, real_shape, False))
            continue
        for shape in shapes:
            stop = start + math.prod(shape)
            real_part_shape = (*shape, 2) if p.is_complex() else tuple(shape)
            parts.append(Part(f"{name}[{start}:{stop}]", real_part_shape, True))
            start = stop
        if start != p.numel():
            raise ValueError(
                f"The shapes for {name} hold {start} entries in all, but it has {p.numel()}"
            )
    return parts


def _entries(groups: list[Group]) -> list[Any]:
    def is_list(value: Any) -> bool:
        return isinstance(value, list | tuple)

    def is_shape(value: Any) -> bool:
        return is_list(value) and all(type(side) is int and side >= 0 for side in value)

    entries: list[Any] = []
    for group in groups:
        count = len(group["params"])
        shapes = storable(group["shapes"])
        shapes = [None] * count if shapes is None else shapes
        valid = is_list(shapes) and len(shapes) == count
        if not (valid and all(s is None or (is_list(s) and all(map(is_shape, s))) for s in shapes)):
            raise ValueError(
                f"shapes needs one entry for each of the {count} parameters: None, or the list of "
                f"the shapes that lie in it, such as [(40, 3), (40,)]. Got {shapes!r:.200}"
            )
        entries.extend(shapes)
    return entries


def read_plan(
    groups: list[Group], options: Options, parameters: Parameters, box: Box | None, ranks: Ranks
) -> Plan | None:
    """None if there is to be no preconditioner."""
    unasked = options.preconditioner == "auto" and not options.is_default_method
    if unasked or options.preconditioner is None:
        return None
    if options.preconditioner == "auto" and ranks.partition.n < FEWEST_VARIABLES:
        return None
    parts = read_parts(groups, parameters, ranks)
    always = options.preconditioner == "kronecker"
    shapes = tuple(part.shape for part in parts)
    bounded = [0.0] * len(parts)
    if box:
        finite = reduce(torch.logical_or, (side.isfinite() for side in box if side is not None))
        runs = runs_within(ranks.held_positions(), [math.prod(shape) for shape in shapes])
        bounded = ranks.measure([], [finite[run].any() for run in runs])
    declared = tuple(part.declared for part in parts)
    plan = make_plan(shapes, tuple(map(bool, bounded)), declared, always)
    return plan if (plan.blocks if always else plan.pays(ranks.partition.n)) else None


def describe_plan(plan: Plan | None, parts: list[Part]) -> str:
    if plan is None:
        return (
            "No preconditioner. With preconditioner='auto', it needs algorithm='auto' and at least "
            f"{FEWEST_VARIABLES} unbounded variables in layers. If matrices lie in a flat vector, "
            "pass shapes=."
        )
    roles = dict.fromkeys(range(len(parts)), "one scale")
    for number, block in enumerate(plan.blocks):
        roles[block.weight] = f"block {number}: {_describe_block(block, plan.longest_side)}"
        if block.bias is not None:
            roles[block.bias] = f"block {number}: the bias of {parts[block.weight].name}"
    name_width = max(len(part.name) for part in parts)
    shape_width = max(len(str(part.shape)) for part in parts)
    return "\n".join(
        f"{part.name:{name_width}}  {part.shape!s:{shape_width}}  {roles[i]}"
        for i, part in enumerate(parts)
    )


def _describe_block(block: Block, longest_side: int) -> str:
    tiles = math.prod(tile_count(side, longest_side) for side in block.shape)
    sides = " × ".join(map(str, block.shape))
    bias = "" if block.bias is None else " with its bias"
    tiling = f", in {tiles} tiles" if tiles > 1 else ""
    return sides + bias + tiling
