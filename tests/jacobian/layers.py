"""Ways to write a layer. Each takes hidden values, a square weight and a vector."""

import math

import torch
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

WIDTH = 24
MASK = torch.arange(WIDTH * WIDTH, device="cpu").view(WIDTH, WIDTH) % 3 > 0


class InNumPy(torch.autograd.Function):
    """h times the sum of v, with a backward pass that has no graph."""

    @staticmethod
    def forward(ctx, h, v):
        ctx.save_for_backward(h, v)
        return h * v.sum()

    @staticmethod
    def backward(ctx, g):
        h, v = (t.detach() for t in ctx.saved_tensors)
        return g.detach() * v.sum(), (g.detach() * h).sum().expand_as(v)


class Shifted(torch.autograd.Function):
    """It has an argument that is no tensor before those that are."""

    @staticmethod
    def forward(ctx, factor, h, v):
        ctx.factor = factor
        return h + factor * v

    @staticmethod
    def backward(ctx, g):
        return None, g, ctx.factor * g.sum(0)


def routed(h, w, v):
    out = torch.zeros_like(h)
    chosen = h[:, 0] > h[:, 0].median().detach()
    out[chosen] = functional.linear(h[chosen], w, v)
    out[~chosen] = h[~chosen] @ w
    return out


def in_sorted_order(h, w, v):
    order = h[:, 0].argsort()
    return functional.linear(h[order], w, v)[order.argsort()]


def convolution(function, image, kernel, **options):
    """Return a layer that sees each sample as an image, with a kernel that is part of w."""

    def layer(h, w, v):
        weight = w.flatten()[: math.prod(kernel)].view(kernel)
        out = function(h.view(-1, *image), weight, v[:2], **options).flatten(1)
        return out.repeat(1, WIDTH)[:, :WIDTH]

    return layer


def spectral(h, w, v):
    modes = torch.fft.rfft(h.view(-1, 3, 8))
    kernel = torch.view_as_complex(w.flatten()[:90].view(3, 3, 5, 2))
    return torch.fft.irfft(torch.einsum("bix,iox->box", modes, kernel)).flatten(1) + v


def labels(h):
    return (1000 * h[:, 0].detach()).long() % WIDTH


FAST = {
    "linear": functional.linear,
    "on the right": lambda h, w, v: h @ w + v,
    "on the left": lambda h, w, v: (w @ h.T + v[:, None]).T,
    "einsum": lambda h, w, v: torch.einsum("oi,ni->no", w, h) * v,
    "a vector": lambda h, w, v: (h @ w.T) * (h @ v)[:, None],
    "three axes": lambda h, w, v: functional.linear(torch.stack([h, h * h], 1), w, v).prod(1),
    "stacked batches": lambda h, w, v: (
        functional.linear(torch.cat([h, -h]), w, v).view(2, *h.shape).prod(0)
    ),
    "columns": lambda h, w, v: (w @ h[..., None])[..., 0] + v.expand_as(h),
    "scaled": lambda h, w, v: torch.addmm(v, h, w.T / 3, beta=2, alpha=0.5),
    "used twice": lambda h, w, v: functional.linear(functional.linear(h, w, v).tanh(), w.T),
    "masked": lambda h, w, v: functional.linear(h, w * MASK.to(w.device), v),
    "factorised": lambda h, w, v: h @ (v.exp()[:, None] * w).T,
    "weight norm": lambda h, w, v: functional.linear(h, torch._weight_norm(w, v[:, None])),
    "low rank": lambda h, w, v: h @ (w[:, :2] @ w[2:4]) + v,
    "flat": lambda h, w, v: functional.linear(h, w.flatten().roll(5).view_as(w), v.flip(0)),
    "scalars": lambda h, w, v: (h @ w + 3).abs() ** v[0] * v[1].exp() / (2 + v[2] ** 2),
    "layer norm": lambda h, w, v: functional.layer_norm(h @ w, (WIDTH,), v, 2 * v),
    "checkpointed": lambda h, w, v: checkpoint(functional.linear, h, w, v, use_reentrant=False),
    "sliced and joined": lambda h, w, v: torch.cat([h[:1] @ w, functional.linear(h[1:], w, v)]),
    "reversed": lambda h, w, v: functional.linear(h.flip(0), w, v).flip(0),
    "sorted": in_sorted_order,
    "routed": routed,
    "batched": lambda h, w, v: (h[:, :6] @ w.view(4, 6, WIDTH) + v).tanh().sum(0),
    "many small matrices": lambda h, w, v: torch.einsum("nk,ki->nk", h, w) + v,
    "heads": lambda h, w, v: torch.einsum(
        "nki,kio->nko", h.view(-1, 2, 12), w[:12].reshape(2, 12, 12)
    ).flatten(1),
    "convolution": convolution(functional.conv1d, (2, 12), (2, 2, 3), padding=1),
    "strided": convolution(functional.conv1d, (2, 12), (2, 2, 3), stride=2, dilation=2),
    "grouped": convolution(functional.conv1d, (4, 6), (2, 2, 3), groups=2),
    "transposed": convolution(functional.conv_transpose1d, (3, 8), (3, 2, 3), stride=2, padding=1),
    "image": convolution(functional.conv2d, (2, 3, 4), (2, 2, 2, 3), padding=(0, 1)),
    "embedding": lambda h, w, v: h * functional.embedding(labels(h), w) + v,
    "indexed": lambda h, w, v: h * w[labels(h)] + v[labels(h), None],
    "slopes": lambda h, w, v: functional.prelu(h @ w, v),
    "spectral": spectral,
    "shared subnetwork": lambda h, w, v: h @ (w[:, :1] * v).tanh() @ w,
}
# These have only a first derivative that can be read.
FAST_WITHOUT_DERIVATIVES = {
    "custom": lambda h, w, v: Shifted.apply(2.0, h @ w, v),
    "group norm": lambda h, w, v: functional.group_norm(h @ w, 3, v, v.flip(0)),
}
SLOW = {
    "coupled": lambda h, w, v: (z := functional.linear(h, w, v).tanh()) - z.mean(0),
    "no graph": lambda h, w, v: InNumPy.apply(h @ w, v),
}
