"""From each released format to the next. See docs/checkpoints.md."""

import math
from typing import Any

from ..compat.containers import map_tensors
from ..preconditioner.layout import dealt_stacks
from .format import as_plan
from .schema import Damaged


def migrate(saved: Any, version: int, name: str, shapes: list[tuple[int, ...]]) -> Any:
    """The state that was saved under `name`, for parameters of these shapes, in today's format.

    Format 5 differs only in holding its small matrices as float64, which is read as it is.
    """
    try:
        saved = _from_format_1(saved, name, shapes) if version == 1 else saved
        saved = _from_format_2(saved) if version <= 2 else saved
        saved = _from_format_3(saved) if version <= 3 else saved
        return _from_format_4(saved) if version <= 4 else saved
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise Damaged(name, f"lacks a part, or has one of a wrong kind ({error!r})") from error


def migrate_group(group: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no preconditioner, so its runs go on without one."""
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
            group.setdefault("weight_decay", 0.0)  # and in format 5
    return state


def _from_format_4(old: Any) -> dict[str, Any]:
    """It kept the noise in two places, and a dead end's status in place of its cause.

    It had no MeanSquare.
    """
    new: dict[str, Any] = map_tensors(lambda tensor: tensor, old)  # in new containers
    search_key, status, message = new["recovery"].pop("dead_end")
    new["recovery"] |= {"search_key": search_key, "end": [status.upper(), message]}
    new["noise"] = new["stopping"].pop("roughness") | {"drift": new["recovery"].pop("gap")}
    points = new["points"]
    is_scaled = new["hessian"]["variables"]["scaling"] is not None
    if points["lowest"] and points["lowest"]["loss"] >= points["here"]["loss"]:
        points["lowest"] = None  # it was kept after the run had got lower
    longest = new["search"]["radius"]["safe"] * (not is_scaled)  # it was in the user's units
    new["search"]["radius"] = {"longest": longest, "latest": longest}
    switching = {
        **dict.fromkeys(("uses_gauss_newton", "is_on_trial", "has_last_word"), False),
        **dict.fromkeys(("gain", "cost", "steps", "trial_gain", "trial_cost"), 0),
        **dict.fromkeys(("added_noise", "spent"), 0),
        **{pair: [0.0, 0.0] for pair in ("rates", "measured_at")},
    }
    balance = {key: list[float]() for key in ("log_sizes", "boosts", "marks", "waits")}
    new["squares"] = {
        "steps": 0,
        "damping": 0.0,
        "rows": [],
        "switching": switching,
        "balance": balance,
    }
    return new


def _from_format_3(old: Any) -> dict[str, Any]:
    """It had no `shapes`, trust radius, zero-gradient mask or acceptance test."""
    new: dict[str, Any] = map_tensors(lambda tensor: tensor, old)  # in new containers
    new["search"]["radius"] = {"safe": 0.0}
    new["hessian"]["variables"]["dormant"] = {"mask": None, "pinned": None}
    new["recovery"] |= {"gap": math.inf, "probed_loss": math.inf, "small": {"responses": []}}
    if new["recovery"]["stage"] == "rescaling":  # a small problem must probe again
        new["recovery"]["stage"] = "probing"
    new["stopping"]["roughness"]["from_x"] = False
    if plan := new["header"]["plan"]:
        plan["shapes"] = new["header"]["shapes"]
        parts = 1 + len(list(dealt_stacks(as_plan(plan), 1)))
        merit = {"gains": [0.0] * parts, "counts": [0] * parts, "rests": [0.0] * parts}
        new["hessian"]["variables"]["metric"]["merit"] = merit
    return new


def _from_format_2(old: Any) -> dict[str, Any]:
    """It had no samples, and a flag `points.resharded` that is no longer read."""
    sampling = {"sizes": [], "refining": False, "streaming": False, "cooling": 1.0, "steps": 0}
    return {**old, "sampling": sampling}


def _from_format_1(old: Any, name: str, shapes: list[tuple[int, ...]]) -> dict[str, Any]:
    positions, held_shapes, dtype, algorithm, bounded, maximize = old["identity"]
    solver = old["solver"]
    curvature = old["solver"]["curvature"]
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
