import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torch_subspace_qn import SubspaceBFGS, chunked_closure

from .problems import closure_for, flat, regression


@pytest.mark.parametrize("shuffle", [False, True])
def test_uneven_chunks_give_the_one_batch_loss_and_gradient(shuffle):
    net, inputs, targets = regression()
    expected = closure_for(lambda: (net(inputs) - targets).square().mean())()
    gradient = flat(p.grad for p in net.parameters())
    loader = DataLoader(TensorDataset(inputs, targets), batch_size=13, shuffle=shuffle)
    closure = chunked_closure(net, loader, lambda batch: (net(batch[0]) - batch[1]).square().mean())
    assert_close(closure(), expected.detach(), rtol=1e-14, atol=0)
    assert_close(flat(p.grad for p in net.parameters()), gradient, rtol=0, atol=1e-14)
    assert SubspaceBFGS(net.parameters()).minimize(closure, max_iter=50).loss < 0.01 * expected


def test_each_chunks_graph_is_spent_before_the_next_is_built():
    net, inputs, _ = regression()
    events = []
    net[0].weight.register_hook(lambda _: events.append("backward"))
    batches = [{"name": "part", "x": x} for x in inputs.split(15)]
    chunked_closure(net, batches, lambda b: events.append("forward") or net(b["x"]).mean())()
    assert events == ["forward", "backward"] * 3


def test_batches_can_be_counted_by_a_function():
    net, inputs, _ = regression()
    batches = [range(30), range(30, 40)]

    def loss(rows):
        return net(inputs[list(rows)]).mean()

    with pytest.raises(TypeError, match="count="):
        chunked_closure(net, batches, loss)
    assert_close(chunked_closure(net, batches, loss, count=len)(), net(inputs).mean().detach())


def test_bad_input_is_named():
    net, inputs, _ = regression()
    batches = list(inputs.split(15))
    with pytest.raises(TypeError, match="one-shot"):
        chunked_closure(net, iter(batches), torch.mean)
    with pytest.raises(ValueError, match="no samples"):
        chunked_closure(net, [], torch.mean)
    with pytest.raises(TypeError, match="mean loss"):
        chunked_closure(net, batches, net)()
    closure = chunked_closure(net, batches, lambda x: net(x).mean())
    batches.pop()
    with pytest.raises(RuntimeError, match="30 samples in 2 batches, but 40 in 3"):
        closure()
