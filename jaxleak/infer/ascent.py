"""The former names of the maximizer."""

from typing import Any

from jaxleak.infer.maximize import Objective, maximize


def Likelihood(derivatives: Any, reach: Any, data: Any) -> Objective:  # noqa: N802
    return Objective(derivatives, data, reach)


ascend = maximize
