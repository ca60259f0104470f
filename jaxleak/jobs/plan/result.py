"""What a planned observation would measure."""

from dataclasses import asdict, dataclass
from typing import Any

from jaxleak.summary import format_summary, plain


@dataclass(frozen=True, repr=False)
class Forecast:
    """The result of `plan_observation`. Its errors fall as the square root of the exposure.

    Attributes:
        polarization: A row for each source or region, with its `name`, the 1σ statistical errors
            `q_err` and `u_err`, and `mdp99`, the degree that noise alone exceeds in 1% of fits.
        exposure: The exposure in seconds.
        counts: The first source's events in each detector.
        background_rate: The background in counts/s/arcmin², from 2 to 8 keV.
        radius: The radius of the circle of events, in arcsec.
    """

    polarization: list[dict[str, Any]]
    exposure: float
    counts: float
    background_rate: float
    radius: float

    def summary(self) -> dict[str, Any]:
        """The result as JSON can hold it."""
        return plain(asdict(self))

    def __repr__(self) -> str:
        return format_summary(self.summary(), "Forecast")
