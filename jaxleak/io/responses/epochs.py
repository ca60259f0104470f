"""How the built-in area and modulation factor differ by detector and date."""

from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.tables import read_table

KINDS = ("area", "mu", "area_weighted", "mu_weighted")
PIVOT, RANGE = 4.0, (1.5, 10.0)  # keV; beyond that range the factors are constant
_BUILT_IN = datetime(2024, 1, 1)


class Epoch(NamedTuple):
    """A row of ``response-epochs.csv``."""

    row: np.void

    @classmethod
    def of(cls, du: int, date: datetime | None) -> "Epoch":
        """The detector's latest epoch that starts no later than `date`, or else its first."""
        table = read_table("response-epochs.csv")
        rows = table[table["du"] == du]
        started = np.count_nonzero(rows["start"] <= int(f"{date or _BUILT_IN:%Y%m%d}"))
        return cls(rows[max(started - 1, 0)])

    def factor(self, kind: str, energy: ArrayLike) -> np.ndarray:
        """The response `kind` over the built-in table's, at `energy` in keV."""
        cubic = [self.row[f"{kind}_{power}"] for power in (3, 2, 1, 0)]
        return np.exp(np.polyval(cubic, np.log(np.clip(np.asarray(energy, float), *RANGE) / PIVOT)))

    def __str__(self) -> str:
        start = datetime.strptime(f"{self.row['start']:.0f}", "%Y%m%d")
        return f"DU{self.row['du']:.0f} from {start:%Y-%m-%d}"
