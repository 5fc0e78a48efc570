"""The QP's bounds, kept within the reach of the linearisation. The paper's have no such limit."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .. import _constants as constants
from .._arrays import every, excess, some
from .._base.metric import StepScale
from .._qp.problem import Products, Range, least_move
from .._rows.records import Rates, RowData, Trust
from .._settings import Options
from .linearise import Linearisation

# A row that misses its bounds by less than this share of the worst violation is in no conflict.
_SLIGHT = 0.01


class Region(NamedTuple):
    bounds: Range
    drift: ndarray
    """What the bounds allow for."""
    trust: Trust
    held: ndarray
    """What λ̄ goes on from after this step."""
    ridge: ndarray
    unheeded: ndarray
    """The part of J·u that the rows leave to their held multipliers."""
    is_far: ndarray
    radius: float = math.inf
    """The length of an ordinary step, with room for the restoring moves."""
    ordinary: float = math.inf
    """The length in the metric of one ordinary step, where the base optimizer has such a length."""


def wanted_bounds(data: RowData, rates: Rates, options: Options, restoring: float | None) -> Range:
    """Bounds on J·Δ: remove the share κ of a violation, or use up that share of a slack.

    After skipped QPs they are on those steps and Δ together. `restoring` is κ for violated rows.
    """
    width, rooms = data.above_lower + data.below_upper, np.array(data[:2])
    if some(data.margin):
        rooms -= np.minimum(data.margin, width / 4.0)
    kappa = np.where(data.smoothing, rates.sampled_kappa, rates.kappa)
    if options.alpha is None and some(data.visiting):
        kappa = np.where(data.visiting, constants.VISIT_BOOST * rates.kappa, kappa)
    if some(data.skipped):
        kappa = 1 - (1 - kappa) ** (1 + data.skipped)
        rooms -= [data.strayed, -data.strayed]
    outside = (rooms <= 0.0) | (width == 0.0)
    if options.active_set == "violated":
        rooms[~outside] = np.inf
    # An inactive row whose gradient happens to be at hand is only kept from being crossed.
    outward = 1.0 if options.adaptive else np.where(data.active, kappa, 1.0)
    shares = np.where(outside, kappa if restoring is None else restoring, outward)
    np.multiply(shares, rooms, out=rooms, where=rooms < np.inf)
    return -rooms[0], rooms[1]


def region_of(
    bounds: Range, linear: Linearisation, products: Products, scale: StepScale, factor: float
) -> Region:
    """Offset the bounds by the drift, and cut each row's restoring move to its reach."""
    data, slope = linear.data, math.sqrt(scale.stiffness or 1.0) * products.lengths
    divisor = slope if every(slope) else np.where(slope > 0, slope, np.inf)
    # An exact row drifts because steps along its bound curve it. Offsetting that by a longer move
    # than the last step would curve it more. What its own way back did to it will not recur.
    along = np.sqrt(np.maximum(scale.taken**2 - (products.unaided / divisor) ** 2, 0.0))
    exact = np.minimum(constants.DRIFT_SLANT * along, linear.last_length)
    longest = np.where(data.smoothing, scale.ordinary or scale.taken, exact)
    drift = _drift_within(longest * slope, linear)
    # The bounds are on the whole move of so many steps. All but the last are made.
    steps, made = 1.0 + data.skipped, data.strayed - data.skipped * drift
    lower, upper, held = bounds[0] - steps * drift, bounds[1] - steps * drift, data.held
    if factor == math.inf or not len(slope):
        zeros = np.zeros(len(slope))
        return Region((lower - made, upper - made), drift, linear.trust, held, zeros, zeros, zeros)

    wanted = np.maximum(np.maximum(lower, -upper), 0.0) / divisor
    trust = linear.trust.measured(
        data.fresh, data.violation, data.violation / divisor / linear.span
    )
    allowed, radius, trust = _allowance(wanted / steps, linear, trust, scale, factor)
    allowed, radius = allowed * steps, radius * max(steps.tolist())
    if some(is_cut := wanted > allowed):
        # The far bound keeps its distance from the near one, so an equality stays an equality.
        most, width, rising = allowed * slope, upper - lower, lower > 0
        lower = np.where(is_cut, np.where(rising, most, -most - width), lower)
        upper = np.where(is_cut, np.where(rising, most + width, -most), upper)
        # A multiplier left from the other side pushes the row further out. A sampled row unwinds
        # it slowly, and in a game can run away meanwhile.
        held = held * ~(is_cut & (data.smoothing > 0) & ((held > 0) == rising))
    # Such a row heeds all of J·u, or the objective would pull it out as fast as it is brought back.
    unheeded = products.unaided * data.unheeded * ~is_cut if some(data.unheeded) else data.unheeded
    # Rows that contradict each other would wind λ̄ up where Jᵀλ̄ does not show it, but for noise.
    if len(held) > 1 and some(sampled := held * (data.smoothing > 0)):
        apart = math.hypot(*(sampled * products.lengths).tolist())
        if apart > constants.MOST_CANCELLING * products.length(sampled):
            held = held - constants.FOLLOW_RATE * sampled
    ridge, is_far = _ridge(linear), wanted > constants.KAPPA * allowed
    ordinary = factor * scale.ordinary * math.sqrt(scale.stiffness) if scale.ordinary else math.inf
    left = lower - made, upper - made
    return Region(left, drift, trust, held, ridge, unheeded, is_far, radius, ordinary)


def _drift_within(most: ndarray, linear: Linearisation) -> ndarray:
    """A cut's drift is that of its rows, so that they agree."""
    drift = np.minimum(np.maximum(linear.data.drift, -most), most)
    for block, weights in linear.cuts:
        at = block.stop - 1
        drift[at] = weights @ drift[block.start : at]
        if abs(drift[at]) > most[at]:
            drift[block] *= most[at] / abs(drift[at])
    return drift


def _ridge(linear: Linearisation) -> ndarray:
    """That of sampled rows. Met at every step, an equality would magnify its noise.

    So would a mean gradient that is much shorter than the newest, and thus mostly noise: that of a
    row which the weights hardly move, of one near its minimum, or of rows that cancel each other.
    """
    if not (linear.mean_force and (mean := linear.mean_force.numbers())):
        return constants.INERTIA * linear.data.ridge
    data, ratio = linear.data, linear.held.length**2 / mean
    share = min(max(ratio - 1.0, 0.0) / constants.NOISY_FORCE, 1.0) ** 2
    return constants.INERTIA * np.maximum(data.ridge, share * (data.smoothing > 0))


def _allowance(
    wanted: ndarray, linear: Linearisation, trust: Trust, scale: StepScale, factor: float
) -> tuple[ndarray, float, Trust]:
    """The longest restoring move of each row, the radius, and the trust once it is used."""
    data, reach = linear.data, trust.level * constants.REACH
    unused = np.maximum(1.0 - trust.used, 0.0)
    if scale.ordinary is None:
        # A smoothed estimate shows a bad move some steps late, so those steps share one reach.
        reach = np.maximum(reach * (1 - data.smoothing), constants.LEAST_REACH)
        reach *= factor * linear.span
        # The base step trusts gradients over its own length, so a bound that near is in reach.
        near = scale.taken**2 / np.maximum(wanted, scale.taken or 1.0)
        allowed = np.maximum(reach * unused, factor * near * data.fresh)
        held = linear.held.length / scale.stiffness if scale.stiffness else 0.0
        radius = max(scale.taken, held, np.minimum(wanted, allowed).max())
    else:
        reach *= factor * linear.span
        wanted = np.minimum(wanted, longest := factor * scale.ordinary)
        allowed = np.where(data.fresh, longest, np.minimum(reach * unused, longest))
        radius = max(scale.taken, scale.ordinary, longest)
    return allowed, radius, Trust(trust.level, trust.used + wanted / reach, *trust[2:])


def within_joint_reach(
    region: Region, linear: Linearisation, products: Products, stiffness: float
) -> tuple[Range, ndarray, ndarray]:
    """Rows can each be near their bounds, and yet be far from a point that meets them all.

    So the QP is asked only for what the shortest move to that point gives within the radius. That
    can always be had, which keeps the multipliers small also where rows contradict each other.
    Gives those bounds, the ridge that they need against rounding, and what each row is short by.
    """
    (lower, upper), lengths = region.bounds, products.lengths
    ridge = unmet = np.zeros(len(lengths))
    if region.radius == math.inf or len(lengths) < 2:
        return region.bounds, ridge, unmet
    # The joint limit would inflate visiting rows' multipliers.
    longest = math.inf if some(linear.data.visiting) else region.radius * math.sqrt(stiffness)
    independence = products.independence(linear.jacobian.cuts)
    # Where the rows are far from dependent, the QP stays exact.
    ridge = ridge + constants.RIDGE * (independence**2 < constants.RIDGE)
    distances = abs(excess(unmet, lower, upper)) / np.where(lengths > 0, lengths, np.inf)
    if some(distances) and (some(ridge) or distances @ distances > independence * longest**2):
        length, reached = least_move(products, region.bounds, ridge)
        unmet = abs(excess(reached, lower, upper))
        unmet *= unmet > _SLIGHT * distances.max() * lengths
        shift = excess(reached * (longest / length if length > longest else 1.0), lower, upper)
        # A sampled row's far bound stays, or its noise would hold back a base step that does more.
        # An exact equality must stay one, or its multiplier is lost.
        far = shift * (linear.data.smoothing == 0)
        lower, upper = lower + np.minimum(shift, far), upper + np.maximum(shift, far)
    return (lower, upper), ridge, unmet


def share_within(radius: float, length: float) -> float:
    """How much of a correction of this length to take."""
    longest = constants.CORRECTION_LIMIT * radius
    return longest / length if length > longest else 1.0
