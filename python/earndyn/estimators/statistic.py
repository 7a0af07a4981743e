"""A user's own function of a panel, as an estimator that has no standard errors of its own."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from earndyn.data.panel import Panel, for_each_implicate, has_implicates
from earndyn.results.model_free import ModelFreeEstimates
from earndyn.results.repetition import PanelFunction, named_numbers
from earndyn.support.errors import EarndynError

_MAX_VALUES = 2_000


class StatisticEstimates(ModelFreeEstimates):
    """The values of a user's function. Their covariance is that of the bootstrap's draws."""

    kind = "statistic"
    title = "Statistic"
    std_error_source = "bootstrap"

    def with_draws(self, draws: pd.DataFrame) -> Self:
        """Return the estimates with the covariance of the bootstrap's draws."""
        size = len(self.labels)
        covariance = draws.cov().to_numpy() if len(draws) > 1 else np.full((size, size), np.nan)
        details = {"draws": len(draws.dropna(how="all"))}
        return replace(self.with_covariance(covariance), details=details)

    @property
    def resamples(self) -> int:
        return int(self.details["draws"])


def evaluate_statistic(panel: Panel, function: PanelFunction) -> StatisticEstimates:
    """Call the user's function on the full panel, and return its values as estimates."""
    if not callable(function):
        raise EarndynError(
            "Pass a function of a panel, such as lambda panel: panel.to_frame()['residual'].var()."
        )
    if has_implicates(panel):
        first, *others = for_each_implicate(panel, lambda each: evaluate_statistic(each, function))
        return first.pooled_with(others, panel)
    values = named_numbers(function(panel))
    if len(values) > _MAX_VALUES:
        raise EarndynError(
            f"The function returned {len(values):,} numbers, and the limit is {_MAX_VALUES:,}. "
            "Return summaries, such as a variance for each year, and not a value for each row."
        )
    if values.isna().all():
        raise EarndynError("The function has no finite value on this panel. Check what it returns.")
    unknown = np.full((len(values), len(values)), np.nan)
    return StatisticEstimates.of(panel, values, unknown, repeat=function)
