"""The nodes of an autograd graph, whose shapes and ways to be run are private to torch.

Nothing that is read here is trusted: `jacobian/` checks the outcome against a backward pass.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor

Node = Any
Edge = tuple[Node, int]
"""A node, and which of its operation's outputs is meant."""
Gradients = dict[int, Tensor]
"""Those that a backward pass hands to one node, by the index of the output."""

_OUTPUTS = "torch_subspace_qn.outputs"


def nodes_below(*roots: Node) -> list[Node]:
    """Return the nodes that some roots lead to, each after all that it leads to itself."""
    order = []
    seen = set()
    stack = [(root, False) for root in roots]
    while stack:
        node, is_done = stack.pop()
        if is_done:
            order.append(node)
        elif node is not None and node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack += [(below, False) for below, _ in node.next_functions]
    return order


def is_custom(node: Node) -> bool:
    """Return whether a node is that of a `torch.autograd.Function`."""
    return isinstance(node, torch.autograd.function.BackwardCFunction)


def has_custom_function(output: Tensor) -> bool:
    """Return whether the graph of a tensor has such a node."""
    return any(map(is_custom, nodes_below(output.grad_fn)))


def leaves_below(output: Tensor) -> list[Tensor]:
    """Return the leaves that a tensor has been computed from."""
    return [node.variable for node in nodes_below(output.grad_fn) if hasattr(node, "variable")]


def has_hooks(leaf: Tensor) -> bool:
    """Return whether a hook may change the gradient of a leaf."""
    return bool(leaf._backward_hooks)


def reveal_shapes(output: Tensor, nodes: list[Node]) -> None:
    """Make `shape_of` work on a graph. In torch 2.4, only a backward pass shows the shapes."""
    leaves = [node for node in nodes if hasattr(node, "variable")]
    if all(hasattr(node, "_input_metadata") for node in leaves[:1]):
        return

    def note(node: Node, gradients: Sequence[Tensor | None]) -> None:
        given = (output.new_empty(()) if g is None else g for g in gradients)
        node.metadata[_OUTPUTS] = [
            torch.empty(g.shape, dtype=g.dtype, device="meta") for g in given
        ]

    for node in leaves:
        note(node, [node.variable])
    hooks = [node.register_prehook(partial(note, node)) for node in nodes]
    try:
        variables = [node.variable for node in leaves]
        seed = torch.ones_like(output)
        torch.autograd.grad(output, variables, seed, retain_graph=True, allow_unused=True)
    finally:
        for hook in hooks:
            hook.remove()


def _outputs(node: Node) -> Sequence[Any]:
    known = getattr(node, "_input_metadata", None)
    return node.metadata[_OUTPUTS] if known is None else known


def shape_of(edge: Edge) -> tuple[int, ...]:
    """Return the shape of the tensor that an edge stands for."""
    return tuple(_outputs(edge[0])[edge[1]].shape)


def entries_of(edge: Edge) -> int:
    """Return its number of entries."""
    return math.prod(shape_of(edge))


def dtype_of(edge: Edge) -> torch.dtype:
    """Return its dtype."""
    return _outputs(edge[0])[edge[1]].dtype


def call(node: Node, gradients: Gradients) -> tuple[Tensor | None, ...]:
    """Run one node. Unlike autograd's engine, this sums over no axis that was broadcast."""
    run: Any = getattr(node, "apply", node)  # a custom Function's node is not callable
    found = run(*(gradients.get(i) for i in range(len(_outputs(node)))))
    found = found if isinstance(found, tuple) else (found,)
    if run is node:
        return found
    # A custom Function returns a gradient for each argument, but has an edge only for a tensor.
    needed = compress(found, node.needs_input_grad)
    return tuple(None if below is None else next(needed) for below, _ in node.next_functions)


def as_gradient_of(edge: Edge, given: Tensor) -> Tensor:
    """Do to what a node has returned for an edge what the engine would."""
    dense = given if given.layout == torch.strided else given.to_dense()
    return dense.sum_to_size(shape_of(edge)).to(dtype_of(edge))


def gradients_into(nodes: Iterable[Node], output: Tensor, seed: Tensor) -> dict[Node, Gradients]:
    """Return what a backward pass hands to each node. It computes no gradient of a parameter."""
    found: dict[Node, Gradients] = {node: {} for node in nodes}
    edges = [(node, index) for node in found for index in range(len(_outputs(node)))]
    inputs: list[Any] = [torch.autograd.graph.GradientEdge(*edge) for edge in edges]
    gradients = torch.autograd.grad(output, inputs, seed, retain_graph=True, allow_unused=True)
    for (node, index), gradient in zip(edges, gradients, strict=True):
        if gradient is not None and gradient.numel():
            found[node][index] = gradient
    return found


def plain(tensor: Tensor) -> Tensor:
    """Return a tensor without its subclass, whose methods may need labels that ours have not."""
    if type(tensor) is Tensor:
        return tensor
    with torch._C.DisableTorchFunctionSubclass():
        return Tensor.as_subclass(tensor, Tensor)


def saved(node: Node, name: str) -> Tensor:
    """Return a tensor that a node has saved for its backward pass."""
    return plain(getattr(node, f"_saved_{name}")).detach()
