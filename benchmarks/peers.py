"""The optimizers that `benchmarks.quality` compares, behind the examples' `make_update` interface.

A factory takes `(params, *, lower, upper, rows, **adam_options)` and its own settings, and returns
the primal optimizer with `update(loss, values, surrogate=None, mask=None)`, one training step.

Every peer is Cooper's own code around the same Adam. Multipliers move before the weights
(`AlternatingDualPrimalOptimizer`), which costs no extra forward pass and spares them a step's lag.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import cooper
import torch
from torch import Tensor

Bound = float | Tensor | None
Update = Callable[..., None]
Trainer = tuple[torch.optim.Optimizer, Update]

SMOOTHING = 0.95


class BoundedRows(cooper.ConstrainedMinimizationProblem):
    """`lower <= values <= upper` as one Cooper inequality for each finite bound."""

    def __init__(
        self, formulation: type, lower: Bound, upper: Bound, rows: int, coefficient: float | None
    ) -> None:
        super().__init__()
        bounds = torch.cat(
            [
                torch.as_tensor(-torch.inf if lower is None else lower).float().expand(rows),
                torch.as_tensor(torch.inf if upper is None else upper).float().expand(rows),
            ]
        )
        finite = bounds.isfinite()
        self.bound = bounds[finite]
        self.row = torch.arange(rows).repeat(2)[finite]
        self.sign = torch.tensor([-1.0, 1.0]).repeat_interleave(rows)[finite]

        # Indexed multipliers are Cooper's way to leave out rows that a batch cannot measure.
        multiplier = penalty_coefficient = None
        if formulation.expects_multiplier:
            multiplier = cooper.multipliers.IndexedMultiplier(num_constraints=len(self.bound))
        if formulation.expects_penalty_coefficient:
            penalty_coefficient = cooper.penalty_coefficients.DensePenaltyCoefficient(
                torch.tensor(float(coefficient))
            )
        self.constraint = cooper.Constraint(
            constraint_type=cooper.ConstraintType.INEQUALITY,
            formulation_type=formulation,
            multiplier=multiplier,
            penalty_coefficient=penalty_coefficient,
        )

    def compute_cmp_state(
        self, loss: Tensor, values: Tensor, surrogate: Tensor | None, mask: Tensor | None
    ) -> cooper.CMPState:
        values = values.reshape(-1)
        if surrogate is not None:
            # Cooper's quadratic terms read the differentiable violation's value. Giving it the
            # true value keeps a surrogate's offset from counting against those peers.
            values = values.detach() + (surrogate - surrogate.detach()).reshape(-1)
        seen = torch.arange(len(self.row))
        if mask is not None:
            seen = seen[mask.reshape(-1)[self.row]]
        violation = (self.sign * (values[self.row] - self.bound))[seen].float()
        state = cooper.ConstraintState(
            violation=violation, strict_violation=violation.detach(), constraint_features=seen
        )
        return cooper.CMPState(loss=loss, observed_constraints={self.constraint: state})


def cooper_update(
    params: Iterable[Tensor],
    *,
    formulation: type,
    make_dual: Callable[..., torch.optim.Optimizer] | None,
    coefficient: float | None = None,
    lower: Bound,
    upper: Bound,
    rows: int,
    **adam_options: Any,
) -> Trainer:
    problem = BoundedRows(formulation, lower, upper, rows, coefficient)
    primal = torch.optim.Adam(params, **adam_options)
    if make_dual is None:
        roller = cooper.optim.UnconstrainedOptimizer(cmp=problem, primal_optimizers=primal)
    else:
        roller = cooper.optim.AlternatingDualPrimalOptimizer(
            cmp=problem,
            primal_optimizers=primal,
            dual_optimizers=make_dual(problem.dual_parameters(), maximize=True),
        )

    def update(
        loss: Tensor, values: Tensor, surrogate: Tensor | None = None, mask: Tensor | None = None
    ) -> None:
        roller.roll({"loss": loss, "values": values, "surrogate": surrogate, "mask": mask})

    return primal, update


def lagrangian(params: Iterable[Tensor], *, rate: float, **options: Any) -> Trainer:
    """Gradient ascent on the multipliers at the dual learning rate `rate`."""
    return cooper_update(
        params,
        formulation=cooper.formulations.Lagrangian,
        make_dual=partial(torch.optim.SGD, lr=rate),
        **options,
    )


def augmented(params: Iterable[Tensor], *, rate: float, weight: float, **options: Any) -> Trainer:
    """The augmented Lagrangian with the penalty coefficient `weight`."""
    return cooper_update(
        params,
        formulation=cooper.formulations.AugmentedLagrangian,
        make_dual=partial(torch.optim.SGD, lr=rate),
        coefficient=weight,
        **options,
    )


def nupi(
    params: Iterable[Tensor], *, rate: float, kp: float, nu: float = 0.0, **options: Any
) -> Trainer:
    """PI control of the multipliers: integral gain `rate`, proportional gain `kp`, memory `nu`."""
    controller = partial(
        cooper.optim.nuPI,
        lr=1.0,
        Ki=float(rate),
        Kp=float(kp),
        ema_nu=nu,
        # Lets the proportional term answer a violation that is there from the start.
        init_type=cooper.optim.nuPIInitType.ZEROS,
    )
    return cooper_update(
        params, formulation=cooper.formulations.Lagrangian, make_dual=controller, **options
    )


def penalty(params: Iterable[Tensor], *, weight: float, **options: Any) -> Trainer:
    """The loss plus `weight / 2` times the squared violations."""
    return cooper_update(
        params,
        formulation=cooper.formulations.QuadraticPenalty,
        make_dual=None,
        coefficient=weight,
        **options,
    )


def adam(
    params: Iterable[Tensor], *, lower: Bound, upper: Bound, rows: int, **adam_options: Any
) -> Trainer:
    """No constraint at all: shows what the constraint costs and how hard it binds."""
    optimizer = torch.optim.Adam(params, **adam_options)

    def update(
        loss: Tensor, values: Tensor, surrogate: Tensor | None = None, mask: Tensor | None = None
    ) -> None:
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    return optimizer, update


def cgm(
    params: Iterable[Tensor],
    *,
    lower: Bound,
    upper: Bound,
    rows: int,
    refresh: int = 1,
    **adam_options: Any,
) -> Trainer:
    """`CGMAdam` on its defaults, with one smoothing value for every task."""
    from torch_cgm import CGMAdam

    optimizer = CGMAdam(params, **adam_options)
    constraint = optimizer.add_constraint(
        lower=lower, upper=upper, smoothing=SMOOTHING, refresh=refresh
    )

    def update(
        loss: Tensor, values: Tensor, surrogate: Tensor | None = None, mask: Tensor | None = None
    ) -> None:
        optimizer.zero_grad()
        constraint.observe(values, surrogate, mask=mask)
        loss.backward()
        optimizer.step()

    return optimizer, update


PEERS = {"lagrangian": lagrangian, "augmented": augmented, "nupi": nupi, "penalty": penalty}
OURS = {"cgm": cgm, "cgm-refresh": partial(cgm, refresh=4)}
METHODS = {"adam": adam, **PEERS, **OURS}
