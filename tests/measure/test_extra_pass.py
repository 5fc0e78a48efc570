"""A constraint's own backward pass leaves the loss's as it was, or is refused."""

import pytest
import torch
from torch.autograd.graph import save_on_cpu, saved_tensors_hooks
from torch.utils.checkpoint import checkpoint

from nearest_task import STYLES, report
from regression_task import BOUNDS, assert_same_weights, batches, loss_of, network
from support import untouched
from torch_cgm import CGMAdam, ConstraintError

every_style = pytest.mark.parametrize("style", STYLES)


class ThriftySquare(torch.autograd.Function):
    """Its backward pass puts the result where its input was."""

    @staticmethod
    def forward(context, inputs):
        context.save_for_backward(inputs)
        return inputs.square()

    @staticmethod
    def backward(context, grad):
        return context.saved_tensors[0].data.mul_(2 * grad)


def train(style, block, **settings):
    optimizer = CGMAdam((model := network()).parameters(), lr=0.02)
    limit = optimizer.add_constraint(**BOUNDS, **settings)
    for inputs, targets in batches(8):
        optimizer.zero_grad()
        outputs, zero = block(model, inputs, lambda rows: report(style, limit, rows.mean(0)))
        (loss_of(outputs, targets) + zero).backward()
        optimizer.step()
    assert limit.multiplier.any()
    return model


def squaring(square):
    def block(model, inputs, measure):
        outputs = model[2](square(model[0](inputs)))
        return outputs, measure(outputs)

    return block


@every_style
@pytest.mark.parametrize("jacobian", ["dense", "free"])
def test_a_kernel_that_writes_over_its_saved_tensors(style, jacobian):
    squares = ThriftySquare.apply, torch.square
    assert_same_weights(*(train(style, squaring(f), jacobian=jacobian) for f in squares), 1e-9)


@every_style
@pytest.mark.parametrize("settings", [{}, {"rows": 3}], ids=str)
def test_a_report_from_inside_a_checkpointed_block(style, settings):
    def block(model, inputs, measure):
        zero = measure(outputs := model(inputs))
        return outputs.tanh(), zero

    def checkpointed(*arguments):
        return checkpoint(block, *arguments, use_reentrant=False)

    assert_same_weights(*(train(style, each, **settings) for each in (checkpointed, block)), 1e-9)


@every_style
@pytest.mark.host_only
def test_activations_that_torch_offloads(style):
    with save_on_cpu():
        offloaded = train(style, squaring(torch.square))
    assert_same_weights(offloaded, train(style, squaring(torch.square)), 1e-9)


@every_style
@pytest.mark.skipif(torch.__version__ < "2.8", reason="Older torch does not show its hooks.")
def test_activations_that_are_given_back_only_once_are_refused(style):
    optimizer = CGMAdam((model := network()).parameters())
    limit, (inputs, _) = optimizer.add_constraint(**BOUNDS), batches(1)[0]
    refused = pytest.raises(ConstraintError, match="offloading.*closure")
    with untouched(optimizer), refused, saved_tensors_hooks(lambda t: [t], lambda box: box.pop()):
        report(style, limit, model(inputs).mean(0))
