"""Lightning's Trainer, against the same steps taken by hand."""

from contextlib import ExitStack

import lightning
import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision

from regression_task import (
    BOUNDS,
    TARGETS,
    Run,
    assert_same_weights,
    batches,
    every_mode,
    loss_of,
    network,
    paper_optimizer,
    reference_run,
    reference_step,
)
from torch_cgm import Constrained, NonFiniteError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")
SINGLE = torch.float32


class Regression(lightning.LightningModule):
    def __init__(self, mode, recipe=Run.exact, dtype=torch.float64, **options):
        super().__init__()
        self.model = network(dtype)
        self.build = lambda: recipe(self.model, mode, **options)

    def configure_optimizers(self):
        self.run = self.build()
        return self.run.optimizer

    def training_step(self, batch, index):
        return self.run.loss(*batch)

    def on_train_batch_end(self, *_):
        self.log_dict(self.optimizers().metrics())


def fit(module, data, ckpt_path=None, **options):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = lightning.Trainer(**{"accelerator": "cpu", "max_epochs": 1} | quiet | options)
    trainer.fit(module, torch.utils.data.DataLoader(data, batch_size=None), ckpt_path=ckpt_path)
    return trainer


@every_mode
@pytest.mark.parametrize("clip", [None, 0.1])
def test_automatic_optimization(mode, clip):
    module = Regression(mode)
    trainer = fit(module, batches(3), gradient_clip_val=clip)
    assert_same_weights(module, reference_run(network(), batches(3), clip=clip))
    logged = trainer.callback_metrics["means/violation"]
    assert float(logged) == pytest.approx(float(module.run.handle.violation.max()))


@every_mode
def test_a_wrapped_optimizer_trains_and_resumes(mode, tmp_path):
    def wrapped(model, mode):
        return Run(model, Constrained(torch.optim.NAdam(model.parameters(), 0.02)), mode, **BOUNDS)

    fit(Regression(mode, wrapped, SINGLE), batches(3, SINGLE)).save_checkpoint(tmp_path / "saved")
    resumed = Regression(mode, wrapped, SINGLE)
    fit(resumed, batches(3, SINGLE), ckpt_path=tmp_path / "saved", max_epochs=2)
    by_hand = wrapped(network(SINGLE), mode).train(batches(3, SINGLE) * 2)
    assert_same_weights(resumed, by_hand.model, 0)
    assert by_hand.handle.multiplier.any()


def test_accumulation():
    module = Regression("observe")
    parts = [part for x, y in batches(3) for part in zip(x.chunk(2), y.chunk(2))]
    fit(module, parts, accumulate_grad_batches=2)
    assert_same_weights(module, reference_run(network(), batches(3)))


@pytest.mark.parametrize("smoothing", [0.0, "auto"])
def test_a_term_under_accumulation(smoothing):
    module = Regression("term", Run.adam, smoothing=smoothing)
    parts = [part for x, y in batches(12) for part in zip(x.chunk(2), y.chunk(2))]
    fit(module, parts, accumulate_grad_batches=2)
    twin = Regression("observe", Run.adam, smoothing=smoothing)
    fit(twin, parts, accumulate_grad_batches=2)
    assert_same_weights(module, twin)


@every_mode
def test_extragradient_repeats_the_training_step(mode):
    module = Regression(mode, Run.adam, method="extragradient")
    fit(module, batches(3))
    by_hand = Run.adam(network(), mode, method="extragradient").train(batches(3))
    assert_same_weights(module, by_hand.model, 0)


@every_mode
def test_resuming(mode, tmp_path):
    first, second, unbroken = (Regression(mode, Run.adam, smoothing=0.9) for _ in range(3))
    fit(first, batches(3)).save_checkpoint(tmp_path / "last.ckpt")
    fit(second, batches(3), tmp_path / "last.ckpt", max_epochs=2)
    fit(unbroken, batches(3), max_epochs=2)
    assert_same_weights(second, unbroken, 0)


@every_mode
def test_bfloat16(mode):
    module = Regression(mode, dtype=SINGLE)
    fit(module, batches(3, SINGLE), precision="bf16-mixed", gradient_clip_val=0.1)
    assert_same_weights(module, reference_run(network(), batches(3), clip=0.1), 5e-3)


@every_mode
@pytest.mark.parametrize("clip", [None, 0.1])
def test_float16_with_a_skipped_step(mode, clip):
    # On a CPU, precision="16-mixed" would fall back to bfloat16 and use no scaler.
    scaler = torch.amp.GradScaler("cpu", init_scale=256.0)
    module, data = Regression(mode, dtype=SINGLE), batches(4, SINGLE)
    data[1][1].mul_(1e9)
    fit(module, data, plugins=MixedPrecision("16-mixed", "cpu", scaler), gradient_clip_val=clip)
    assert scaler.get_scale() == 128
    taken = [pair for number, pair in enumerate(batches(4)) if number != 1]
    assert_same_weights(module, reference_run(network(), taken, clip=clip), 1e-3)


@every_mode
@pytest.mark.parametrize("scaled", [False, True], ids=["float32", "float16"])
def test_a_batch_that_returns_none_is_skipped_with_its_nan(mode, scaled):
    class Skipping(Regression):
        def training_step(self, batch, index):
            loss = self.run.loss(*batch)
            return loss if loss.isfinite() else None

    module, data = Skipping(mode, dtype=SINGLE), batches(4, SINGLE)
    data[1][0].fill_(torch.nan)
    scaler = torch.amp.GradScaler("cpu", init_scale=256.0)
    fit(module, data, plugins=MixedPrecision("16-mixed", "cpu", scaler) if scaled else None)
    taken = [pair for number, pair in enumerate(batches(4)) if number != 1]
    assert_same_weights(module, reference_run(network(), taken), 1e-3 if scaled else 1e-5)


@pytest.mark.parametrize("mode", ["observe", "term"])
@pytest.mark.parametrize("skipped", [[3], [4], [5], [3, 4], [3, 5], [3, 4, 5]], ids=str)
def test_a_batch_that_is_skipped_under_accumulation(mode, skipped):
    class Skipping(Regression):
        def training_step(self, batch, index):
            return loss if (loss := self.run.loss(*batch)).isfinite() else None

    class DecidingFirst(Regression):
        def training_step(self, batch, index):
            return None if index in skipped else self.run.loss(*batch)

    module, twin, data = Skipping(mode, Run.adam), DecidingFirst(mode, Run.adam), batches(9)
    for index in skipped:
        data[index][0].fill_(torch.nan)
    for each in (module, twin):
        fit(each, data, accumulate_grad_batches=3)
    assert_same_weights(module, twin, 0)
    assert module.run.handle.multiplier.any()


@pytest.mark.parametrize("skipped", [3, 4, 5])
def test_a_skipped_batchs_finite_term_counts_as_an_observation(skipped):
    class Skipping(Regression):
        def training_step(self, batch, index):
            loss = self.run.loss(*batch)
            return None if index == skipped else loss

    modules = [Skipping(mode, Run.adam) for mode in ("term", "observe")]
    for module in modules:
        fit(module, batches(9), accumulate_grad_batches=3)
    # The other terms carry their own batches' force, so the runs part by a fraction of a step.
    assert_same_weights(*modules, 5e-3)


@pytest.mark.parametrize("spoiled", [0, 1, 2])
def test_a_nan_in_a_batch_that_is_not_skipped_raises(spoiled):
    class Spoiling(Regression):
        def training_step(self, batch, index):
            outputs = self.model(batch[0])
            self.run.handle.observe(outputs.mean(0) * (torch.nan if index == spoiled else 1.0))
            return loss_of(outputs, batch[1])

    with pytest.raises(NonFiniteError, match="'means'"):
        fit(Spoiling("observe", Run.adam), batches(3), accumulate_grad_batches=3)


def slope(critic, points):
    points = points.detach().requires_grad_()
    (gradient,) = torch.autograd.grad(critic(points).sum(), points, create_graph=True)
    return gradient.norm(dim=1).mean()[None]


class GAN(lightning.LightningModule):
    """The generator has a closure on its mean outputs, and the critic an observed slope."""

    def __init__(self, dtype=torch.float64):
        super().__init__()
        self.automatic_optimization = False
        self.generator = network(dtype)
        layers = torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)
        self.critic = torch.nn.Sequential(*layers).to(dtype)

    def configure_optimizers(self):
        optimizers = [paper_optimizer(net.parameters()) for net in (self.generator, self.critic)]
        optimizers[0].add_constraint(lambda: self.generator(self.noise).mean(0)[:2], equals=TARGETS)
        optimizers[1].add_constraint(equals=1.0, name="slope")
        return optimizers

    def losses(self, real):
        """The critic's and then the generator's, each computed when it is asked for."""
        yield self.critic(self.generator(self.noise)).mean() - self.critic(real).mean()
        yield -self.critic(self.generator(self.noise)).mean()

    def training_step(self, batch, index):
        self.noise, real = batch
        losses = self.losses(real)
        for optimizer in reversed(self.optimizers()):
            with self.toggled_optimizer(optimizer):
                optimizer.zero_grad()
                if "slope" in optimizer.constraints:
                    optimizer.constraints["slope"].observe(slope(self.critic, real))
                self.manual_backward(next(losses))
                self.clip_gradients(optimizer, 100.0, "norm")
                optimizer.step()


@pytest.mark.parametrize(
    ("precision", "dtype", "tolerance"),
    [("64-true", torch.float64, 1e-10), ("bf16-mixed", SINGLE, 1e-2)],
)
def test_a_gan_with_two_optimizers(precision, dtype, tolerance):
    module, twin = GAN(dtype), GAN()
    fit(module, batches(3, dtype), precision=precision)
    for twin.noise, real in batches(3):
        losses = twin.losses(real)
        reference_step(twin.critic.parameters(), next(losses), slope(twin.critic, real) - 1)
        errors = twin.generator(twin.noise).mean(0)[:2] - real.new_tensor(TARGETS)
        reference_step(twin.generator.parameters(), next(losses), errors)
    assert_same_weights(module, twin, tolerance)


@every_mode
def test_a_report_from_validation_in_the_middle_of_an_accumulated_step(mode):
    class Validated(Regression):
        def on_validation_epoch_start(self):
            self.block = ExitStack()
            self.report = self.block.enter_context(self.optimizers().evaluating())

        def validation_step(self, batch, index):
            self.run.loss(*batch)

        def on_validation_epoch_end(self):
            self.block.close()

        def val_dataloader(self):
            return torch.utils.data.DataLoader(batches(1, start=9) * 2, batch_size=None)

    module, plain = Validated(mode), Regression(mode)
    fit(module, batches(6), accumulate_grad_batches=2, val_check_interval=3)
    fit(plain, batches(6), accumulate_grad_batches=2)
    assert_same_weights(module, plain, 0)
    expected = module.model(batches(1, start=9)[0][0]).mean(0)[:2]
    assert torch.allclose(module.report["means"].value, expected)


def test_fabric():
    fabric, model = lightning.Fabric(accelerator="cpu", precision="64-true"), network()
    model, optimizer = fabric.setup(model, paper_optimizer(model.parameters()))
    handle = optimizer.add_constraint(equals=TARGETS)
    for inputs, targets in batches(3):
        optimizer.zero_grad()
        outputs = model(inputs)
        handle.observe(outputs.mean(0)[:2])
        fabric.backward(loss_of(outputs, targets))
        optimizer.step()
        optimizer.load_state_dict(optimizer.state_dict())
    # Fabric hands the outputs back in float32.
    assert_same_weights(model, reference_run(network(), batches(3)), 1e-7)
