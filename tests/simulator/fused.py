"""Operations that only GPUs have a kernel for. Each makes one node of autograd's graph."""

import torch


def rms_norm(x, shape, weight, eps):
    axes = tuple(range(-len(shape), 0))
    eps = torch.finfo(x.dtype).eps if eps is None else eps
    inverse_size = (x.square().mean(axes, keepdim=True) + eps).rsqrt()
    return x * inverse_size * (1 if weight is None else weight), inverse_size


def rms_norm_backward(gradient, x, shape, inverse_size, weight, wanted):
    axes = tuple(range(-len(shape), 0))
    unit = x * inverse_size
    of_unit = gradient if weight is None else gradient * weight
    of_x = (of_unit - unit * (of_unit * unit).mean(axes, keepdim=True)) * inverse_size
    return of_x, (gradient * unit).sum_to_size(shape) if wanted[1] else None


def _biased(gates, bias):
    return gates if bias is None else gates + bias


def lstm_cell(from_input, from_hidden, cell, input_bias=None, hidden_bias=None):
    gates = _biased(from_input, input_bias) + _biased(from_hidden, hidden_bias)
    admit, keep, candidate, emit = gates.chunk(4, 1)
    opened = [admit.sigmoid(), keep.sigmoid(), candidate.tanh(), emit.sigmoid()]
    admit, keep, candidate, emit = opened
    new_cell = keep * cell + admit * candidate
    return emit * new_cell.tanh(), new_cell, torch.cat(opened, 1)


def lstm_cell_backward(of_hidden, of_new_cell, cell, new_cell, opened, has_bias):
    admit, keep, candidate, emit = opened.chunk(4, 1)
    of_hidden = torch.zeros_like(cell) if of_hidden is None else of_hidden
    squashed = new_cell.tanh()
    total = _biased(of_hidden * emit * (1 - squashed**2), of_new_cell)
    parts = [
        total * candidate * admit * (1 - admit),
        total * cell * keep * (1 - keep),
        total * admit * (1 - candidate**2),
        of_hidden * squashed * emit * (1 - emit),
    ]
    of_gates = torch.cat(parts, 1)
    return of_gates, total * keep, of_gates.sum(0) if has_bias else None


def gru_cell(from_input, from_hidden, hidden, input_bias=None, hidden_bias=None):
    input_reset, input_keep, input_new = _biased(from_input, input_bias).chunk(3, 1)
    hidden_reset, hidden_keep, hidden_new = _biased(from_hidden, hidden_bias).chunk(3, 1)
    reset = (input_reset + hidden_reset).sigmoid()
    keep = (input_keep + hidden_keep).sigmoid()
    new = (input_new + reset * hidden_new).tanh()
    return new + keep * (hidden - new), torch.cat([reset, keep, new, hidden, hidden_new], 1)


def gru_cell_backward(gradient, saved, has_bias):
    reset, keep, new, hidden, hidden_new = saved.chunk(5, 1)
    of_new = gradient * (1 - keep) * (1 - new**2)
    of_keep = gradient * (hidden - new) * keep * (1 - keep)
    of_reset = of_new * hidden_new * reset * (1 - reset)
    of_gates = [torch.cat([of_reset, of_keep, last], 1) for last in (of_new, of_new * reset)]
    of_biases = [part.sum(0) if has_bias else None for part in of_gates]
    return *of_gates, gradient * keep, *of_biases


KERNELS = {
    "_fused_rms_norm": rms_norm,
    "_fused_rms_norm_backward": rms_norm_backward,
    "_thnn_fused_lstm_cell": lstm_cell,
    "_thnn_fused_lstm_cell_backward_impl": lstm_cell_backward,
    "_thnn_fused_gru_cell": gru_cell,
    "_thnn_fused_gru_cell_backward": gru_cell_backward,
}
