"""The sums of the events in several windows, by channel and by bin of phase or time."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from jaxleak.field.patterns import turned
from jaxleak.field.windows import Window
from jaxleak.io.events.columns import CHANNELS, Events


@dataclass(frozen=True, eq=False)
class EventSums:
    """With s = w · (1, Q, U) for each event of weight w, turned by its window's pattern.

    Attributes:
        counts: The number of events.
        first: Σ s.
        second: Σ s sᵀ, which is the covariance of `first`.
        modulated: Σ w · W_NN, if the events have that column.
    """

    windows: Sequence[Window]
    counts: Float[np.ndarray, "windows bins channels"]
    first: Float[np.ndarray, "3 windows bins channels"]
    second: Float[np.ndarray, "3 3 windows bins channels"]
    modulated: Float[np.ndarray, "windows bins channels"]

    @classmethod
    def empty(cls, windows: Sequence[Window], bins: int = 1) -> Self:
        shape = len(windows), bins, CHANNELS
        return cls(windows, *(np.zeros(lead + shape) for lead in ((), (3,), (3, 3), ())))

    def add(
        self,
        events: Events,
        weight: Float[np.ndarray, " events"],
        bins: Int[np.ndarray, " events"] | int = 0,
    ) -> None:
        """Add `events`, whose offsets count from the centre of the windows' sky."""
        cells = bins * CHANNELS + events.channel
        for index, window in enumerate(self.windows):
            rows = window.rows(events.x, events.y)
            cell, own, q, u = cells[rows], weight[rows], events.q[rows], events.u[rows]
            if window.pattern:
                place = window.sky.to_sky(events.x[rows], events.y[rows])
                q, u = turned(q, u, window.pattern.direction(*place))
            terms = own, own * q, own * u
            _add(self.counts[index], cell, None)
            for i, term in enumerate(terms):
                _add(self.first[i, index], cell, term)
            for i, j in combinations_with_replacement(range(3), 2):
                _add(self.second[i, j, index], cell, terms[i] * terms[j])
                self.second[j, i, index] = self.second[i, j, index]
            if events.w_nn is not None:
                _add(self.modulated[index], cell, own * events.w_nn[rows])


def _add(total: np.ndarray, cell: np.ndarray, values: np.ndarray | None) -> None:
    total += np.bincount(cell, values, total.size).reshape(total.shape)
