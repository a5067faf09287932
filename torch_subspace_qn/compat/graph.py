"""The nodes of an autograd graph, whose names, shapes and saved tensors are private to torch.

Nothing that is read here is trusted: `jacobian/` checks the outcome against a backward pass.
"""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

Node = Any
Edge = tuple[Node, int]
"""A node, and which of its operation's outputs is meant."""


class Product(NamedTuple):
    """Where the operands of a matrix product are among a node's edges and saved tensors."""

    first_slot: int
    """The second operand's is the next, and an earlier one holds what is added."""
    saved: tuple[str, str]


_SHAPES = "torch_subspace_qn.shapes"
_LAYERS = re.compile("mmBackward|MmBackward|Linear|Trilinear|Conv|Rnn|Lstm|Gru|DifferentiableGraph")
_FUSED_CELLS = ("ThnnFusedLstmCellBackward0", "ThnnFusedGruCellBackward0")
_PRODUCTS = {
    "MmBackward0": Product(0, ("self", "mat2")),
    "BmmBackward0": Product(0, ("self", "mat2")),
    "MvBackward0": Product(0, ("self", "vec")),
    "AddmmBackward0": Product(1, ("mat1", "mat2")),
    "BaddbmmBackward0": Product(1, ("batch1", "batch2")),
    "AddmvBackward0": Product(1, ("mat", "vec")),
}


def nodes_below(root: Node) -> list[Node]:
    """Return the nodes that `root` leads to, each after all that it leads to itself."""
    order = []
    seen = set()
    stack = [(root, False)]
    while stack:
        node, is_done = stack.pop()
        if is_done:
            order.append(node)
        elif node is not None and node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack += [(below, False) for below, _ in node.next_functions]
    return order


def has_custom_function(output: Tensor) -> bool:
    """Return whether the graph of a tensor has a node of a `torch.autograd.Function`."""
    custom = torch.autograd.function.BackwardCFunction
    return any(isinstance(node, custom) for node in nodes_below(output.grad_fn))


def is_layer(node: Node) -> bool:
    """Return whether a node's operation applies a matrix of weights, or may hide one."""
    is_opaque = isinstance(node, torch.autograd.function.BackwardCFunction)
    return is_opaque or _LAYERS.search(node.name()) is not None


def leaves_below(output: Tensor) -> list[Tensor]:
    """Return the leaves that a tensor has been computed from."""
    return [node.variable for node in nodes_below(output.grad_fn) if hasattr(node, "variable")]


def reveal_shapes(output: Tensor, nodes: list[Node]) -> None:
    """Make `shape_of` work on a graph. In torch 2.4, only a backward pass shows the shapes."""
    leaves = [node for node in nodes if hasattr(node, "variable")]
    if all(hasattr(node, "_input_metadata") for node in leaves[:1]):
        return

    def note(node: Node, gradients: Sequence[Tensor | None]) -> None:
        node.metadata[_SHAPES] = [() if g is None else tuple(g.shape) for g in gradients]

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


def _shapes(node: Node) -> list[tuple[int, ...]]:
    known = getattr(node, "_input_metadata", None)
    return node.metadata[_SHAPES] if known is None else [tuple(one.shape) for one in known]


def shape_of(edge: Edge) -> tuple[int, ...]:
    """Return the shape of the tensor that an edge stands for."""
    return _shapes(edge[0])[edge[1]]


def product_of(node: Node) -> Product | None:
    """Describe a node if its operation is a matrix product."""
    return _PRODUCTS.get(node.name())


def call(node: Node, gradients: dict[int, Tensor]) -> tuple[Tensor | None, ...]:
    """Run one node. Unlike autograd's engine, this sums over no axis that was broadcast."""
    run: Any = getattr(node, "apply", node)  # a custom Function's node is not callable
    found = run(*(gradients.get(i) for i in range(len(_shapes(node)))))
    return found if isinstance(found, tuple) else (found,)


def outer_factors(node: Node, slot: int, gradient: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return matrices L and R for which LᵀR is the gradient of one operand of a product.

    Their rows run along the other operand's free axis. None stands for a batch of products.
    """
    product = _PRODUCTS[node.name()]
    is_first = slot == product.first_slot
    other = getattr(node, f"_saved_{product.saved[1 if is_first else 0]}").detach()
    if gradient.ndim == 3:
        if len(gradient) > 1:
            return None
        gradient = gradient[0]
        other = other[0]
    gradient, other = (t[:, None] if t.ndim == 1 else t for t in (gradient, other))
    if product.first_slot and node._saved_alpha != 1:
        gradient = gradient * node._saved_alpha
    return (gradient.T, other.T) if is_first else (other, gradient)


def unsummed_gradient(node: Node, slot: int, gradients: dict[int, Tensor]) -> Tensor | None:
    """Return an operand's gradient before the sum over the axes along which it was broadcast.

    An operation that is not known to leave that sum to the engine may have taken it all the same.
    """
    name = node.name()
    gradient = next(iter(gradients.values()))
    if name in _PRODUCTS:
        return gradient if node._saved_beta == 1 else gradient * node._saved_beta
    if name in ("ExpandBackward0", "RepeatBackward0"):
        return gradient
    if name == "FusedRmsNormBackward0":
        return gradient * node._saved_input * node._saved_result1
    if name in _FUSED_CELLS:  # each bias is added to the gates that come three operands earlier
        return call(node, gradients)[slot - 3]
    if name == "NativeLayerNormBackward0":
        mean = node._saved_result1
        inverse_deviation = node._saved_result2
        return gradient * (node._saved_input - mean) * inverse_deviation if slot == 1 else gradient
    if name == "NativeLayerNormBackwardBackward0":
        if slot == len(node.next_functions) - 1:  # the bias
            return None
        # The weight appears only in a product with the first operand.
        return call(node, {0: gradient})[0] * node._saved_grad_out / node._saved_weight
    return call(node, gradients)[slot]


def without_transposes(edge: Edge) -> tuple[Edge, bool]:
    """Return the matrix that an edge is, and whether it is that matrix's transpose."""
    is_transposed = False
    while edge[0].name() == "TBackward0":
        edge = edge[0].next_functions[0]
        is_transposed = not is_transposed
    return edge, is_transposed


def gradients_into(
    nodes: list[Node], output: Tensor, seed: Tensor
) -> dict[Node, dict[int, Tensor]]:
    """Return what a backward pass hands to each node. It computes no gradient of a parameter."""
    edges = [(node, index) for node in nodes for index in range(len(_shapes(node)))]
    inputs: list[Any] = [torch.autograd.graph.GradientEdge(*edge) for edge in edges]
    gradients = torch.autograd.grad(output, inputs, seed, retain_graph=True, allow_unused=True)
    found: dict[Node, dict[int, Tensor]] = {node: {} for node in nodes}
    for (node, index), gradient in zip(edges, gradients, strict=True):
        if gradient is not None:
            found[node][index] = gradient
    return found
