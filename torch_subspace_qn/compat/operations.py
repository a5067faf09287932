"""What the nodes of some operations compute. Their names and saved fields are private to torch.

This only makes a Jacobian cheaper. Any other operation is read by `jacobian/summands.py`.
"""

import re
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from .graph import Edge, Gradients, Node, call, is_custom, saved, shape_of


class Product(NamedTuple):
    """Where the operands of a matrix product are among a node's edges and saved tensors."""

    first_slot: int
    """The second operand's is the next, and an earlier one holds what is added."""
    saved: tuple[str, str]


_PRODUCTS = {
    "MmBackward0": Product(0, ("self", "mat2")),
    "BmmBackward0": Product(0, ("self", "mat2")),
    "MvBackward0": Product(0, ("self", "vec")),
    "AddmmBackward0": Product(1, ("mat1", "mat2")),
    "BaddbmmBackward0": Product(1, ("batch1", "batch2")),
    "AddmvBackward0": Product(1, ("mat", "vec")),
}
# The slot of the kernel, in a convolution and in its derivative.
_KERNEL_SLOTS = {"ConvolutionBackward0": 1, "ConvolutionBackwardBackward0": 2}
_FUSED_CELLS = ("ThnnFusedLstmCellBackward0", "ThnnFusedGruCellBackward0")
# These apply matrices of weights in a way that cannot be read.
_OPAQUE_LAYERS = re.compile("Linear|Trilinear|Rnn|Lstm|Gru|DifferentiableGraph")
# These place entries by the values of a tensor.
_INDEXING = re.compile("Index|Gather|Scatter|Embedding|Take|Put|MaskedSelect|Sort|Topk|Grid")
# These keep the entries in their order.
_RESHAPES = re.compile("(View|UnsafeView|Reshape.*|Squeeze|Unsqueeze|Expand|Clone|Alias)Backward")
# These give a part of their operand.
_SLICES = re.compile("(Slice|Select|Split.*|Unbind)Backward")


def name_of(node: Node) -> str:
    """Return the name of a node's operation."""
    return node.name().partition("Backward")[0]


def factor_slots(node: Node) -> tuple[int, ...]:
    """Return the slots of the operands that are multiplied as matrices or convolved, if any are."""
    if product := _PRODUCTS.get(node.name()):
        return product.first_slot, product.first_slot + 1
    return (0, _KERNEL_SLOTS[node.name()]) if node.name() in _KERNEL_SLOTS else ()


def has_outer_factors(node: Node, slot: int) -> bool:
    """Return whether `outer_factors` knows the gradient of an operand."""
    kernel = _KERNEL_SLOTS.get(node.name())
    return slot in factor_slots(node) if kernel is None else slot == kernel


def may_hide_layers(node: Node) -> bool:
    """Return whether an operation may apply weights in a way that its node does not show."""
    return is_custom(node) or _OPAQUE_LAYERS.search(node.name()) is not None


def may_index(node: Node) -> bool:
    """Return whether the places of an operation's entries may depend on data."""
    return is_custom(node) or _INDEXING.search(node.name()) is not None


def is_view(node: Node) -> bool:
    """Return whether an operation gives some of its operand's entries as they are."""
    return bool(_SLICES.match(node.name())) or _order_of_axes(node) is not None


def inner_length(node: Node) -> int:
    """Return the multiplications for each entry of an operation's output."""
    if product := _PRODUCTS.get(node.name()):
        edges = node.next_functions[product.first_slot :]
        sides = [shape_of(edge)[-1 - i :][0] for i, edge in enumerate(edges) if edge[0]]
        return (sides or shape_of((node, 0)))[0]
    return saved(node, "weight")[0].numel() if node.name() in _KERNEL_SLOTS else 0


def outer_factors(node: Node, slot: int, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Return batches L and R for which each LᵀR is one matrix of an operand's gradient.

    Their rows run along the other operand's free axis, or over a convolution's patches.
    """
    if node.name() in _KERNEL_SLOTS:
        return _kernel_factors(node, slot, gradient)
    product = _PRODUCTS[node.name()]
    is_first = slot == product.first_slot
    other = saved(node, product.saved[1 if is_first else 0]).conj()
    if gradient.ndim < 3:
        gradient, other = (t[None, :, None] if t.ndim == 1 else t[None] for t in (gradient, other))
    if product.first_slot and node._saved_alpha != 1:
        gradient = gradient * node._saved_alpha
    return (gradient.mT, other.mT) if is_first else (other, gradient)


def _kernel_factors(node: Node, slot: int, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Pair the channels at each place with the patch that the kernel covers there."""
    if node.name() == "ConvolutionBackward0":
        places = gradient
        image = saved(node, "input").conj()
    else:
        places = saved(node, "grad_output")
        image = gradient.conj()
    if node._saved_transposed:
        places, image = image, places
    kernel = shape_of(node.next_functions[slot])[2:]
    given = node._saved_padding, node._saved_stride, node._saved_dilation
    padding, stride, dilation = (list(sides) * (len(kernel) // len(sides)) for sides in given)
    patches = pad(image, [side for side in reversed(padding) for _ in range(2)])
    for axis, (size, step, gap) in enumerate(zip(kernel, stride, dilation, strict=True), 2):
        patches = patches.unfold(axis, gap * (size - 1) + 1, step)[..., ::gap]
        patches = patches.narrow(axis, 0, places.shape[axis])
    rows = places.numel() // places.shape[1]
    left, right = (
        side.movedim(1, places.ndim - 1).reshape(rows, node._saved_groups, -1).transpose(0, 1)
        for side in (places, patches)
    )
    return left, right


def unsummed_gradient(node: Node, slot: int, gradients: Gradients) -> Tensor | None:
    """Return an operand's gradient before the sum over the axes along which it was broadcast.

    An operation that is not known to leave that sum to the engine may have taken it all the same.
    """
    name = node.name()
    gradient = next(iter(gradients.values()))
    if name in _PRODUCTS:
        return gradient if node._saved_beta == 1 else gradient * node._saved_beta
    if name in ("ExpandBackward0", "RepeatBackward0"):
        return gradient
    if name == "ConvolutionBackward0" and slot == 2:
        return gradient.movedim(1, -1)
    if name == "FusedRmsNormBackward0" and slot == 1:
        return gradient * saved(node, "input") * saved(node, "result1")
    if name in _FUSED_CELLS and slot >= 3:  # each bias is added to the gates three slots earlier
        return call(node, gradients)[slot - 3]
    if name == "NativeLayerNormBackward0":
        centred = saved(node, "input") - saved(node, "result1")
        return gradient * centred * saved(node, "result2") if slot == 1 else gradient
    if name == "NativeLayerNormBackwardBackward0":
        if slot == len(node.next_functions) - 1:  # the bias
            return None
        # The weight appears only in a product with the first operand.
        of_first = call(node, {0: gradient})[0]
        assert of_first is not None
        return of_first * saved(node, "grad_out") / saved(node, "weight")
    return call(node, gradients)[slot]


class Origin(NamedTuple):
    """The tensor that some matrices are a view of, with its entries in their own order."""

    edge: Edge
    is_transposed: bool = False
    is_conjugate: bool = False


def origin_of(edge: Edge, may_transpose: bool) -> Origin:
    """Look below the views that keep a tensor's order, or that swap its last two long axes."""
    origin = Origin(edge)
    while True:
        node = origin.edge[0]
        if node.name() == "ConjBackward0":
            origin = Origin(node.next_functions[0], origin.is_transposed, not origin.is_conjugate)
            continue
        order = _order_of_axes(node)
        if order is None:
            return origin
        below = node.next_functions[0]
        shape = shape_of(origin.edge)
        if sorted(_long(shape)) != sorted(_long(shape_of(below))):
            return origin
        order = [axis for axis, side in zip(order, shape, strict=True) if side > 1]
        is_swap = order != sorted(order)
        if is_swap and not (may_transpose and order[:-2] + order[:-3:-1] == sorted(order)):
            return origin
        if not is_swap and _long(shape) != _long(shape_of(below)):
            return origin
        origin = origin._replace(edge=below, is_transposed=origin.is_transposed != is_swap)


def _long(shape: tuple[int, ...]) -> list[int]:
    return [side for side in shape if side > 1]


def _order_of_axes(node: Node) -> list[int] | None:
    """Return the axis of the operand that each of a view's is, or None for other operations."""
    name = node.name()
    if name not in ("TBackward0", "TransposeBackward0", "PermuteBackward0"):
        return list(range(len(shape_of((node, 0))))) if _RESHAPES.match(name) else None
    order = list(range(len(shape_of((node, 0)))))
    if name == "TBackward0" or not order:
        return order[::-1]
    if name == "PermuteBackward0":
        return [order[_signed(axis)] for axis in node._saved_dims]
    first = _signed(node._saved_dim0)
    second = _signed(node._saved_dim1)
    order[first], order[second] = order[second], order[first]
    return order


def _signed(axis: int) -> int:
    """Nodes return a negative axis as an unsigned number of 64 bits."""
    return axis - (1 << 64) if axis >= 1 << 63 else axis
