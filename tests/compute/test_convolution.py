"""Our convolutions against PyTorch's own."""

from functools import partial
from itertools import product
from unittest.mock import Mock

import pytest
import torch
import torch.nn.functional as F

from cobra.compute import convolution
from cobra.compute.convolution import Convolution


def derivatives(convolve, *inputs):
    y = convolve(*inputs)
    first = torch.autograd.grad(y.sin().sum(), inputs, create_graph=True)
    return y, *first, *torch.autograd.grad(sum(grad.square().sum() for grad in first), inputs)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last], ids=str)
def test_winograds_value_and_two_derivatives_are_exact(layout):
    torch.manual_seed(0)
    for n, channels, outputs, size in product((1, 3), (1, 5), (1, 2), [(4, 4), (4, 12), (16, 8)]):
        shapes = (n, channels, *size), (outputs, channels, 3, 3)
        inputs = [torch.randn(shape).to(torch.float64, memory_format=layout).requires_grad_() for shape in shapes]
        expected = derivatives(partial(F.conv2d, padding=1), *inputs)
        torch.testing.assert_close(derivatives(convolution.winograd, *inputs), expected)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last], ids=str)
@pytest.mark.parametrize("frozen", [False, True])
def test_the_layers_value_and_two_derivatives_are_exact(layout, frozen):
    torch.manual_seed(0)
    for n, channels, outputs, size in product((1, 3), (1, 3, 5), (2, 6), [(2, 2), (6, 4), (5, 4), (4, 3), (1, 1)]):
        layer = Convolution(channels, outputs).double().requires_grad_(not frozen)
        x = torch.randn(n, channels, *size).to(torch.float64, memory_format=layout).requires_grad_()
        inputs, found = [x] if frozen else [x, layer.weight], []
        for fused in (True, False):
            layer.fused = fused
            found.append(derivatives(lambda x, *_, layer=layer: layer(x), *inputs))
        assert type(found[0][0].grad_fn) is not type(found[1][0].grad_fn)
        torch.testing.assert_close(*found)


@pytest.mark.parametrize(
    ("shape", "change", "taken"),
    [
        ((8, 128, 8, 8), {}, True),
        ((1, 160, 16, 32), {}, True),
        ((16, 64, 8, 8), {}, True),
        ((8, 128, 8, 8), {"fused": False}, False),
        ((8, 128, 8, 8), {"autocast": True}, False),
        ((8, 128, 8, 8), {"dtype": torch.bfloat16}, False),
        ((8, 128, 8, 8), {"device": "meta"}, False),
        ((64, 32, 8, 8), {}, False),
        ((8, 64, 8, 8), {}, False),
        ((2, 128, 8, 8), {}, False),
        ((8, 128, 14, 8), {}, False),
        ((8, 128, 8, 14), {}, False),
        ((128, 32, 32), {}, False),
    ],
    ids=str,
)
def test_the_layer_takes_winograds_only_where_it_fits(monkeypatch, shape, change, taken):
    monkeypatch.setattr(convolution, "winograd", Mock(wraps=convolution.winograd))
    torch.manual_seed(0)
    where = {"device": change.get("device"), "dtype": change.get("dtype")}
    layer, x = Convolution(shape[-3], 2).to(**where), torch.randn(shape, **where)
    layer.fused = change.get("fused", True)
    with torch.autocast("cpu", enabled="autocast" in change):
        torch.testing.assert_close(layer(x), F.conv2d(x, layer.weight, padding=1), atol=1e-4, rtol=0)
    assert convolution.winograd.called == taken
