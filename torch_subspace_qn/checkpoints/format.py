"""The saved form of one rank's state. See docs/checkpoints.md.

The keys are the format. Attributes may be renamed freely: only the name beside a key changes.

Named axes: `held` and `share` are as in `Partition`, `size` is ℓ, and `width` is ℓ with padding.
"""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch

from ..methods.quasi_newton.inverse_hessian import Readiness
from ..methods.quasi_newton.state import Stage
from ..preconditioner.layout import dealt_stacks, own_stacks
from ..preconditioner.plan import Block, Plan
from ..problem.clamping import EditTime
from ..ranks.partition import Partition
from ..run.termination import Cause, Stop
from ..subspace.algorithms import ALGORITHMS, Algorithm
from ..subspace.stateful import Snapshot
from .schema import (
    FLAG,
    FLOAT,
    INTEGER,
    TEXT,
    Array,
    Choice,
    Damaged,
    Maybe,
    Named,
    Plain,
    ReadContext,
    Record,
    Row,
    SmallArray,
    list_of,
)

FORMAT_VERSION = 6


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
    basis: dict[str, Any] = {"store": _STORE, "mixing": (SmallArray("width", "width"), "r_inverse")}
    if bounded:
        basis["overlap"] = SmallArray("width", "width")
        basis |= {"active": Array("share", dtypes=(torch.bool,)), "n_active": INTEGER}
    rule = Record(
        drift=FLOAT,
        novelty=(FLOAT, "outside_share"),
        log_step=FLOAT,
        end_curvature=FLOAT,
        carry=FLOAT,
    )
    return Record(
        lambda model, sizes: sizes["size"] <= sizes["width"] <= sizes["n"] and model["scale"] > 0,
        basis=Record(**basis),
        parts=SmallArray(2, "width", "width"),
        work=SmallArray(9, "width"),
        steps=SmallArray("steps", "width"),
        scale=FLOAT,
        pairs=INTEGER,
        rejections=INTEGER,
        rules=(rule, "rule"),
    )


def _paper_model(algorithm: Algorithm) -> Record:
    if algorithm == 2:
        basis = Record(store=_STORE)
    elif algorithm == "3hh":
        basis = Record(store=_STORE, factor=SmallArray("size", "size"), signs=SmallArray("size"))
    else:
        basis = Record(
            lambda basis, sizes: -1 <= basis["newest"] < sizes["size"],
            store=_STORE,
            triangle=SmallArray("size", "size"),
            newest=INTEGER,
        )
    return Record(
        basis=basis,
        reduced=SmallArray("size", "size"),
        gradient=SmallArray("size"),
        scale=FLOAT,
        pairs=INTEGER,
        iterations=INTEGER,
        newest_is_gradient=FLAG,
    )


def _preconditioner(plan: Plan, partition: Partition, rank: int) -> Record:
    """Each rank has its own tiles of each stack, as `own_stacks` deals them out."""
    stacks = own_stacks(plan, rank, partition.size)
    factors = Row(*(Row(*(Array(tiles, s, s) for s in sides)) for tiles, *sides in stacks))
    segments = len(plan.outside_blocks())
    parts = 1 + len(list(dealt_stacks(plan, 1)))
    numbers = Row(*[FLOAT] * parts)
    counts = Row(*[INTEGER] * parts)
    acceptance = Record(
        gains=(numbers, "_gains"), counts=(counts, "_counts"), rests=(numbers, "_pauses")
    )
    moments = Record(sums=factors, squares=Array(segments))
    return Record(
        matrix=Maybe(Record(factors=factors, scales=Row(*[FLOAT] * segments))),
        steps=(moments, "_steps"),
        changes=(moments, "_changes"),
        pairs=(INTEGER, "_pairs"),
        due=(INTEGER, "_due"),
        weight=(FLOAT, "_weight"),
        log_condition=(FLOAT, "_log_condition"),
        merit=(acceptance, "acceptance"),
    )


def state_kind(problem: Problem, plan: Plan | None, partition: Partition, rank: int) -> Record:
    learner = _preconditioner(plan, partition, rank) if plan else Plain(type(None))
    default = problem.algorithm == "auto"
    model = _default_model(problem.bounded) if default else _paper_model(problem.algorithm)
    bounded: dict[str, Any] = {"interior": (FLAG, "_interior")} if problem.bounded else {}
    return Record(
        points=Record(here=(_POINT, "current"), lowest=Maybe(_POINT)),
        clamping=_CLAMPING,
        hessian=Record(
            lambda hessian, _: (hessian["model"] is None) == (hessian["phase"] is Readiness.STALE),
            model=Maybe(model),
            variables=Record(
                given=(Maybe(Array("held")), "_given"),
                scaling=Maybe(Array("held")),
                unit=FLOAT,
                metric=(learner, "preconditioner"),
                dormant=(_ZERO_GRADIENTS, "zero_gradients"),
            ),
            phase=Choice(Readiness),
            level=(FLOAT, "_level"),
            **bounded,
        ),
        search=_SEARCH,
        noise=_NOISE,
        stopping=_STOPPING,
        diagnosis=Record(suspicion=(INTEGER, "_suspicion"), warned=(FLAG, "_warned")),
        recovery=_RECOVERY,
        sampling=_SAMPLING,
        squares=_SQUARES,
    )


_MASK = Maybe(Array("held", dtypes=(torch.bool,)))
_ZERO_GRADIENTS = Record(mask=(_MASK, "_mask"), pinned=(_MASK, "_pinned"))
_POINT = Record(
    lambda point, sizes: (
        point["has_gradient"] is None or len(point["has_gradient"]) == sizes["parameters"]
    ),
    x=Array("held"),
    g=Array("held"),
    loss=FLOAT,
    slack=(FLOAT, "loss_error"),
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
    radius=Record(longest=(FLOAT, "_longest"), latest=(FLOAT, "_latest")),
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
    idle=(INTEGER, "stall_count"),
    last_move=FLOAT,
    travelled=FLOAT,
    smallest_scale=FLOAT,
)
_NOISE = Record(
    measured=FLOAT,
    loss_scale=(FLOAT, "_loss_scale"),
    drift=(FLOAT, "_drift"),
)
_RESPONSE = Row(SmallArray(1, "n"), SmallArray(1), SmallArray(1, "n"))
_RECOVERY = Record(
    stage=Choice(Stage),
    small=Record(responses=(list_of(_RESPONSE), "_responses")),
    probed_loss=FLOAT,
    diagonal=Record(roots=(Maybe(Array("held")), "_roots"), done=(INTEGER, "_done")),
    search_key=TEXT,
    end=Named(Stop, Choice(dict(Cause.__members__)), TEXT),
)
_SAMPLING = Record(
    lambda schedule, _: all(size > 0 for size in schedule["sizes"]) and schedule["step_decay"] > 0,
    sizes=list_of(INTEGER),
    refining=FLAG,
    streaming=FLAG,
    cooling=(FLOAT, "step_decay"),
    steps=INTEGER,
)
_NUMBERS = list_of(FLOAT)
_PAIR = Row(FLOAT, FLOAT)
_SQUARES = Record(
    lambda squares, _: squares["damping"] >= 0 and all(rows > 0 for rows in squares["rows"]),
    steps=INTEGER,
    damping=FLOAT,
    rows=_NUMBERS,
    switching=(
        Record(
            uses_gauss_newton=FLAG,
            is_on_trial=FLAG,
            has_last_word=(FLAG, "has_stalled"),
            gain=FLOAT,
            cost=FLOAT,
            steps=INTEGER,
            trial_gain=FLOAT,
            trial_cost=(FLOAT, "_trial_cost"),
            added_noise=(FLOAT, "_added_noise"),
            spent=(FLOAT, "_spent"),
            rates=(_PAIR, "_rates"),
            measured_at=(_PAIR, "_measured_at"),
        ),
        "race",
    ),
    balance=Record(
        lambda balance, _: len(set(map(len, balance.values()))) == 1,
        log_sizes=(_NUMBERS, "_log_sizes"),
        boosts=(_NUMBERS, "_boosts"),
        marks=(_NUMBERS, "_marks"),
        waits=(list_of(INTEGER), "_waits"),
    ),
)


def write(shard: Shard) -> dict[str, Any]:
    header = {**vars(shard.problem), **asdict(shard.partition), "rank": shard.rank}
    header["plan"] = shard.plan and vars(shard.plan)
    return {"header": _HEADER.write(header), **state_kind(*shard[:4]).write(shard.snapshot)}


def read(saved: Any, path: str) -> Shard:
    """Check every key, shape and dtype of a state in the current format."""
    header = Record(header=_HEADER).read(saved, path, ReadContext())["header"]
    shapes = header.pop("shapes")
    axes = header.pop("shard_axes")
    rank = header.pop("rank")
    partition = Partition(tuple(map(tuple, shapes)), header.pop("size"), axes and tuple(axes))
    if plan := header.pop("plan"):
        plan = as_plan(plan)
        if not plan.fits(partition.n):
            raise Damaged(path, "has a preconditioner that does not fit the parameters")
    problem = Problem(**header)
    sizes = {"n": partition.n, "held": partition.held(rank), "share": partition.share(rank)}
    context = ReadContext(problem.dtype, sizes | {"parameters": len(shapes)})
    snapshot = state_kind(problem, plan, partition, rank).read(saved, path, context)
    return Shard(problem, plan, partition, rank, snapshot)


def as_plan(saved: dict[str, Any]) -> Plan:
    blocks = (Block(i, tuple(shape), *bias) for i, shape, *bias in saved["blocks"])
    return Plan(tuple(blocks), saved["longest_side"], tuple(map(tuple, saved["shapes"])))
