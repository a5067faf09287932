"""The saved form of one rank's state, and the migrations to it. See docs/checkpoints.md.

The keys are the format. Attributes may be renamed freely: only the name beside a key changes.

Named axes: `held` and `share` are as in `Partition`, `size` is ℓ, and `width` is ℓ with padding.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from ..iteration.inverse_hessian import Phase
from ..iteration.recovery import Stage
from ..metric.layout import dealt_stacks, own_stacks
from ..metric.learner import Stance
from ..metric.plan import Block, Plan
from ..problem.clamping import EditTime
from ..ranks.partition import Partition
from ..result import Status
from ..subspace.algorithms import ALGORITHMS, Algorithm
from ..subspace.stateful import Snapshot, map_tensors
from .schema import (
    FLAG,
    FLOAT,
    INTEGER,
    TEXT,
    Array,
    Choice,
    Context,
    Damaged,
    Kind,
    Maybe,
    Plain,
    Record,
    Row,
    list_of,
)

FORMAT_VERSION = 4


@dataclass(frozen=True)
class Problem:
    """What a state means nothing without."""

    positions: list[int]
    """Of the trainable parameters, among all."""
    by_hand: list[int]
    """Those of them that have no `requires_grad`."""
    dtype: torch.dtype
    algorithm: Algorithm
    bounded: bool
    maximize: bool


class Shard(NamedTuple):
    """One rank's state."""

    problem: Problem
    plan: Plan | None
    partition: Partition
    rank: int
    snapshot: Snapshot


def _small(*axes: int | str) -> Array:
    return Array(*axes, dtypes=(torch.float64, torch.float32))


_PLAN = Record(
    lambda plan, _: plan["longest_side"] > 1,
    blocks=list_of(Row(INTEGER, list_of(INTEGER), Maybe(INTEGER), INTEGER)),
    longest_side=INTEGER,
    shapes=list_of(list_of(INTEGER)),
)
_HEADER = Record(
    lambda header, _: (
        0 <= header["rank"] < header["size"]
        and len(header["shapes"]) == len(header["positions"])
        and all(
            0 <= axis < len(shape)
            for axis, shape in zip(header["shard_axes"] or (), header["shapes"], strict=False)
        )
        and len(header["shard_axes"] or header["shapes"]) == len(header["shapes"])
    ),
    positions=list_of(INTEGER),
    by_hand=list_of(INTEGER),
    dtype=Choice({"torch.float32": torch.float32, "torch.float64": torch.float64}),
    algorithm=Choice({algorithm: algorithm for algorithm in ALGORITHMS}),
    bounded=FLAG,
    maximize=FLAG,
    shapes=list_of(list_of(INTEGER)),
    size=INTEGER,
    shard_axes=Maybe(list_of(INTEGER)),
    rank=INTEGER,
    plan=Maybe(_PLAN),
)
_STORE = Record(rows=Array("size", "share"))


def _default_model(bounded: bool) -> Record:
    basis: dict[str, Kind] = {"store": _STORE, "mixing": _small("width", "width")}
    if bounded:
        basis["overlap"] = _small("width", "width")
        basis |= {"active": Array("share", dtypes=(torch.bool,)), "n_active": INTEGER}
    rule = Record(drift=FLOAT, novelty=FLOAT, log_step=FLOAT, end_curvature=FLOAT, carry=FLOAT)
    return Record(
        lambda model, sizes: sizes["size"] <= sizes["width"] <= sizes["n"] and model["scale"] > 0,
        basis=Record(**basis),
        parts=_small(2, "width", "width"),
        work=_small(9, "width"),
        steps=_small("steps", "width"),
        scale=FLOAT,
        pairs=INTEGER,
        rejections=INTEGER,
        rules=(rule, "rule"),
    )


def _paper_model(algorithm: Algorithm) -> Record:
    if algorithm == 2:
        basis = Record(store=_STORE)
    elif algorithm == "3hh":
        basis = Record(store=_STORE, factor=_small("size", "size"), signs=_small("size"))
    else:
        basis = Record(
            lambda basis, sizes: -1 <= basis["newest"] < sizes["size"],
            store=_STORE,
            triangle=_small("size", "size"),
            newest=INTEGER,
        )
    return Record(
        basis=basis,
        reduced=_small("size", "size"),
        gradient=_small("size"),
        scale=FLOAT,
        pairs=INTEGER,
        iterations=INTEGER,
        newest_is_gradient=FLAG,
    )


def _metric(plan: Plan, partition: Partition, rank: int) -> Record:
    """Each rank has its own tiles of each stack, as `own_stacks` deals them out."""
    stacks = own_stacks(plan, rank, partition.size)
    factors = Row(*(Row(*(Array(tiles, s, s) for s in sides)) for tiles, *sides in stacks))
    segments = len(plan.outside_blocks())
    parts = 1 + len(list(dealt_stacks(plan, 1)))
    numbers, counts = Row(*[FLOAT] * parts), Row(*[INTEGER] * parts)
    moments = Record(sums=factors, squares=Array(segments))
    return Record(
        matrix=Maybe(Record(factors=factors, scales=Row(*[FLOAT] * segments))),
        steps=(moments, "_steps"),
        changes=(moments, "_changes"),
        pairs=(INTEGER, "_pairs"),
        due=(INTEGER, "_due"),
        weight=(FLOAT, "_weight"),
        log_condition=(FLOAT, "_log_condition"),
        stance=(Choice(Stance), "_stance"),
        merit=Record(
            gains=(numbers, "_gains"), counts=(counts, "_counts"), rests=(numbers, "_rests")
        ),
    )


def state_kind(problem: Problem, plan: Plan | None, partition: Partition, rank: int) -> Record:
    metric = _metric(plan, partition, rank) if plan else Plain(type(None))
    default = problem.algorithm == "auto"
    model = _default_model(problem.bounded) if default else _paper_model(problem.algorithm)
    bounded: dict[str, Any] = {"interior": (FLAG, "_interior")} if problem.bounded else {}
    return Record(
        points=Record(here=_POINT, lowest=Maybe(_POINT)),
        clamping=_CLAMPING,
        hessian=Record(
            lambda hessian, _: (hessian["model"] is None) == (hessian["phase"] is Phase.STALE),
            model=Maybe(model),
            variables=Record(
                given=(Maybe(Array("held")), "_given"),
                scaling=Maybe(Array("held")),
                unit=FLOAT,
                metric=metric,
                dormant=Record(mask=(_MASK, "_mask"), pinned=(_MASK, "_pinned")),
            ),
            phase=Choice(Phase),
            level=(FLOAT, "_level"),
            **bounded,
        ),
        search=_SEARCH,
        stopping=_STOPPING,
        diagnosis=Record(suspicion=(INTEGER, "_suspicion"), warned=(FLAG, "_warned")),
        recovery=_RECOVERY,
        sampling=_SAMPLING,
    )


_MASK = Maybe(Array("held", dtypes=(torch.bool,)))
_POINT = Record(
    lambda point, sizes: (
        point["has_gradient"] is None or len(point["has_gradient"]) == sizes["parameters"]
    ),
    x=Array("held"),
    g=Array("held"),
    loss=FLOAT,
    slack=FLOAT,
    grad_norm=FLOAT,
    size=FLOAT,
    has_gradient=Maybe(list_of(FLAG)),
)
_CLAMPING = Record(
    lower=(Maybe(Array("held")), "_lower"),
    upper=(Maybe(Array("held")), "_upper"),
    edit_time=(Choice(EditTime), "_edit_time"),
)
_SEARCH = Record(
    radius=Record(safe=(FLOAT, "_safe")),
    unfinished=(list_of(Row(FLOAT, FLOAT, FLOAT)), "_unfinished"),
    next_step=(FLOAT, "_next_step"),
)
_STOPPING = Record(
    start_loss=FLOAT,
    start_gradient=FLOAT,
    start_size=FLOAT,
    lowest_loss=FLOAT,
    lowest_gradient=FLOAT,
    iterations=INTEGER,
    idle=INTEGER,
    last_move=FLOAT,
    travelled=FLOAT,
    smallest_scale=FLOAT,
    roughness=Record(
        measured=FLOAT,
        level=(FLOAT, "_level"),
        loss_scale=(FLOAT, "_loss_scale"),
        from_x=(FLAG, "_from_x"),
    ),
)
_RESPONSE = Row(_small(1, "n"), _small(1), _small(1, "n"))
_RECOVERY = Record(
    stage=Choice(Stage),
    small=(Record(responses=(list_of(_RESPONSE), "_responses")), "_small"),
    probed_loss=(FLOAT, "_probed_loss"),
    gap=(FLOAT, "_gap"),
    diagonal=(Record(roots=(Maybe(Array("held")), "_roots"), done=(INTEGER, "_done")), "_diagonal"),
    dead_end=(Row(TEXT, Choice({s.value: s.value for s in Status}), TEXT), "_dead_end"),
)
_SAMPLING = Record(
    lambda schedule, _: all(size > 0 for size in schedule["sizes"]) and schedule["cooling"] > 0,
    sizes=list_of(INTEGER),
    refining=FLAG,
    streaming=FLAG,
    cooling=FLOAT,
    steps=INTEGER,
)


def write(shard: Shard) -> dict[str, Any]:
    header = {**vars(shard.problem), **vars(shard.partition), "rank": shard.rank}
    header["plan"] = shard.plan and vars(shard.plan)
    return {"header": _HEADER.write(header), **state_kind(*shard[:4]).write(shard.snapshot)}


def read(saved: Any, path: str) -> Shard:
    """Check every key, shape and dtype of a state in the current format."""
    header = Record(header=_HEADER).read(saved, path, Context())["header"]
    shapes, axes, rank = header.pop("shapes"), header.pop("shard_axes"), header.pop("rank")
    partition = Partition(tuple(map(tuple, shapes)), header.pop("size"), axes and tuple(axes))
    if plan := header.pop("plan"):
        plan = _as_plan(plan)
        if not plan.fits(partition.n):
            raise Damaged(path, "has a metric that does not fit the parameters")
    problem = Problem(**header)
    sizes = {"n": partition.n, "held": partition.held(rank), "share": partition.share(rank)}
    context = Context(problem.dtype, sizes | {"parameters": len(shapes)})
    snapshot = state_kind(problem, plan, partition, rank).read(saved, path, context)
    return Shard(problem, plan, partition, rank, snapshot)


def _as_plan(saved: dict[str, Any]) -> Plan:
    blocks = (Block(i, tuple(shape), *bias) for i, shape, *bias in saved["blocks"])
    return Plan(tuple(blocks), saved["longest_side"], tuple(map(tuple, saved["shapes"])))


def migrate(saved: Any, version: int, name: str, shapes: list[tuple[int, ...]]) -> Any:
    """The state that was saved under `name`, for parameters of these shapes, in today's format."""
    try:
        saved = _from_format_1(saved, name, shapes) if version == 1 else saved
        saved = _from_format_2(saved) if version <= 2 else saved
        return _from_format_3(saved) if version <= 3 else saved
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise Damaged(name, f"lacks a part, or has one of a wrong kind ({error!r})") from error


def migrate_group(group: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no learned metric, so its runs go on without one."""
    return {"preconditioner": None, "repeat_draws": True, **group}


def migrate_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """A copy of a pickled optimizer's attributes, in today's format."""
    state = dict(state)
    if "_engine" in state:  # format 1
        on_world, shards, result = state.pop("_engine")
        shapes = [p.shape for group in state["param_groups"] for p in group["params"]]
        entry = {"format_version": 1, "shapes": shapes} | {k: (v,) for k, v in shards.items()}
        state |= {"run": (on_world, entry, result), "recover_from": state.pop("_recover_from")}
        for group in (state["defaults"], *state["param_groups"]):  # schedulers may share these
            group.update(migrate_group(group))
    if "run" in state:
        for group in (state["defaults"], *state["param_groups"]):
            group.setdefault("shapes", None)  # new in format 4
    return state


def _from_format_3(old: Any) -> dict[str, Any]:
    """It had no `shapes`, trust radius, dormant entries or merit of the metric."""
    new: dict[str, Any] = map_tensors(lambda tensor: tensor, old)  # in new containers
    new["search"]["radius"] = {"safe": 0.0}
    new["hessian"]["variables"]["dormant"] = {"mask": None, "pinned": None}
    new["recovery"] |= {"gap": math.inf, "probed_loss": math.inf, "small": {"responses": []}}
    if new["recovery"]["stage"] == "rescaling":  # a small problem must probe again
        new["recovery"]["stage"] = "probing"
    new["stopping"]["roughness"]["from_x"] = False
    if plan := new["header"]["plan"]:
        plan["shapes"] = new["header"]["shapes"]
        parts = 1 + len(list(dealt_stacks(_as_plan(plan), 1)))
        merit = {"gains": [0.0] * parts, "counts": [0] * parts, "rests": [0.0] * parts}
        new["hessian"]["variables"]["metric"]["merit"] = merit
    return new


def _from_format_2(old: Any) -> dict[str, Any]:
    """It had no samples, and a flag `points.resharded` that is no longer read."""
    sampling = {"sizes": [], "refining": False, "streaming": False, "cooling": 1.0, "steps": 0}
    return {**old, "sampling": sampling}


def _from_format_1(old: Any, name: str, shapes: list[tuple[int, ...]]) -> dict[str, Any]:
    positions, held_shapes, dtype, algorithm, bounded, maximize = old["identity"]
    solver, curvature = old["solver"], old["solver"]["curvature"]
    rank, size = (int(word) for word in name.split() if word.isdigit())
    # Format 1 has the shapes that a rank holds, with a last axis of 2 on complex parameters.
    pairs = zip(positions, held_shapes, strict=True)
    whole = [[*shapes[i], *held[len(shapes[i]) :]] for i, held in pairs]
    axes = [
        next((axis for axis, side in enumerate(shape) if side != held[axis]), 0)
        for shape, held in zip(whole, held_shapes, strict=True)
    ]
    start_loss = abs(solver["judge"]["start_loss"])
    lower, upper = old["walls"] or (None, None)
    phase = "stale" if not curvature["ready"] else "fresh" if curvature["fresh"] else "learned"
    stage = "retrying" if solver["retrying"] else "dead end" if solver["ended"] else "normal"
    edit_times = {None: "unknown", False: "before the loss", True: "after the loss"}
    return {
        "header": {
            "positions": positions,
            "by_hand": [],
            "dtype": dtype,
            "algorithm": algorithm,
            "bounded": bounded,
            "maximize": maximize,
            "shapes": whole,
            "size": size,
            "shard_axes": axes if size > 1 and whole != held_shapes else None,
            "rank": rank,
            "plan": None,
        },
        "points": {
            "here": {"x": old["x"], "g": old["g"], **old["point"]},
            "lowest": None,
        },
        "clamping": {
            "lower": lower,
            "upper": upper,
            "edit_time": edit_times[old["edits_come_last"]],
        },
        "hessian": {
            "model": {**curvature["model"], "rejections": 0} if curvature["ready"] else None,
            "variables": {
                "given": curvature["scaling"],
                "scaling": curvature["scaling"],
                "unit": curvature["unit"],
                "metric": None,
            },
            "phase": phase,
            "level": curvature["level"],
            "interior": bounded and curvature["unconstrained"],
        },
        "search": {"unfinished": solver["unfinished"], "next_step": solver["next_step"]},
        "stopping": {
            **solver["judge"],
            "smallest_scale": 1.0,
            "roughness": {"measured": 0.0, "level": 0.0, "loss_scale": start_loss},
        },
        "diagnosis": {"suspicion": solver["suspicion"], "warned": solver["warned"]},
        "recovery": {
            "stage": stage,
            "diagonal": {"roots": None, "done": 0},
            "dead_end": solver["ended"] or ["", "search_failed", ""],
        },
    }
