"""A multisecant (Anderson) model of how the projected field responds to a move.

The plain step size is set by the stiffest direction, so flat directions crawl. A few remembered
pairs of a move and its response let one leap cross them.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._base.extras import SECANT_PAIRS as PAIRS
from .._torch.devices import widened
from .._torch.ranks import Ranks

# An older pair must bring this share of a new direction, or it would only bring stale curvature.
_NOVELTY = 1e-3


class Secants:
    """Pairs as rows, newest first. Unused rows are zero."""

    def __init__(self, stacked: Tensor, ranks: Ranks) -> None:
        self.moves, self.responses = stacked.chunk(2)
        self._ranks = ranks

    def stacked(self) -> Tensor:
        return torch.cat([self.moves, self.responses])

    def add(self, move: Tensor, response: Tensor) -> None:
        self.moves = torch.cat([move[None], self.moves[:-1]])
        self.responses = torch.cat([response[None], self.responses[:-1]])

    def leap(self, velocity: Tensor, lr: float) -> Tensor:
        """The move that the model expects to cancel `velocity`, with a plain step for the rest."""
        rows = widened(torch.cat([self.moves, self.responses, velocity[None]]))
        gram = self._ranks.sum_shards(rows @ rows.T).cpu().numpy()
        kept = _novel(gram[:PAIRS, :PAIRS]) + PAIRS
        lengths = np.sqrt(gram.diagonal()[kept])
        kept, lengths = kept[lengths > 0], lengths[lengths > 0]
        unit = gram[np.ix_(kept, kept)] / lengths / lengths[:, None]
        weights = np.zeros(PAIRS)
        weights[kept - PAIRS] = np.linalg.lstsq(unit, -gram[kept, -1] / lengths, 1e-13)[0] / lengths
        mix = torch.from_numpy(np.concatenate([weights, lr * weights, [lr]])).to(rows)
        return (mix @ rows).to(velocity)


def _novel(gram: np.ndarray) -> np.ndarray:
    """The vectors that are not nearly combinations of those before them."""
    rest, kept = gram.copy(), []
    for index in range(len(gram)):
        if rest[index, index] > _NOVELTY**2 * gram[index, index]:
            kept.append(index)
            rest -= np.outer(rest[index], rest[index] / rest[index, index])
    return np.array(kept, dtype=int)
