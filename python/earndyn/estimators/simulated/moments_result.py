"""The result of `distribution_moments`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import pandas as pd

from earndyn.estimators.simulated.charts import moment_charts
from earndyn.estimators.simulated.layout import (
    Key,
    key_table,
)
from earndyn.numerics.distributions import normal_quantile
from earndyn.numerics.intervals import UNLIMITED, Band, PointValues, spanning_band
from earndyn.results.chart import Makers
from earndyn.results.estimator_result import JudgedResult
from earndyn.results.model_free import ModelFreeEstimates
from earndyn.support.archives import Content


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistributionEstimates(ModelFreeEstimates):
    """The moments. `details` has their counts, the pattern of observation, and `deviations`.

    Those are the resamples' deviations, whose cross products are the covariance. Only they are
    saved, since they take far less room.
    """

    kind = "distribution moments"
    title = "Moments of the earnings distribution"

    @cached_property
    def keys(self) -> list[Key]:
        """What each moment is."""
        return [Key.named(name) for name in self.labels]

    @property
    def main_names(self) -> list[str]:
        overall = [name for name, key in zip(self.labels, self.keys) if max(key[2:]) < 0]
        return overall or self.labels

    @property
    def resamples(self) -> int:
        return cast(int, self.settings["reps"])

    @property
    def counts(self) -> pd.Series:
        """The person-years behind each moment, by name."""
        return pd.Series(self.details["counts"], self.labels)

    def parameter_band(self, level: float) -> Band:
        """Return symmetric intervals, without the large products that the general method takes."""
        estimate = PointValues(self.point, self.std_errors.to_numpy(), 0.0)
        return spanning_band(estimate, [], normal_quantile(level), UNLIMITED)

    def facts(self) -> dict[str, str]:
        """Return the facts at the head of a summary, with the ages and the floor."""
        settings: Any = self.settings
        return super().facts() | {
            "Standard errors": f"{settings['reps']} resamples" if settings["reps"] else "none",
            "Ages": "{} to {}".format(*settings["ages"]),
            "Floor": f"{settings['floor']:,g}",
            "Moments": f"{len(self.labels):,}",
        }

    def closing_notes(self) -> list[str]:
        """Return the paragraph that says where the other moments are."""
        return ["These pool all ages. `table` has every moment, by year, age and rank."]

    def long_table(self, tidy: pd.DataFrame) -> pd.DataFrame:
        """Return a row for each moment, with the intervals of `tidy`."""
        values = tidy[["estimate", "std_error", "lower", "upper"]].rename(
            columns={"estimate": "value"}
        )
        table = key_table(self.keys).set_axis(values.index).join(values)
        return table.assign(count=self.counts.round().astype(int))

    def own_tables(self, tidy: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Return the moments that pool all ages, and then all the moments."""
        table = self.long_table(tidy)[["value", "std_error", "count"]]
        return {"All ages together": table.loc[self.main_names], "All moments": table}

    def charts(self, tidy: pd.DataFrame) -> Makers:
        """Return the makers of the figures of each set of moments."""
        return moment_charts(self.long_table(tidy))

    def saved_state(self) -> Content:
        """Return a saved file's content, without a covariance that the deviations give."""
        return super().saved_state() | ({} if self.pooling else {"covariance": None})

    @classmethod
    def restored(cls, content: Content) -> Self:
        """Rebuild the moments from a saved file's content."""
        if content["covariance"] is None:
            deviations = content["details"]["deviations"]
            content = content | {"covariance": deviations.T @ deviations}
        return super().restored(content)


class DistributionMoments(JudgedResult):
    """Moments of earnings and their changes, by year, age and rank, which `fit_simulated` takes."""

    _contents: DistributionEstimates

    @property
    def table(self) -> pd.DataFrame:
        """A row for each moment, with its `value`, standard error, 95% interval and `count`.

        `statistic` says what is measured. `horizon`, `age`, `year`, `rank`, `shock` and `at_most`
        say of whom and over how long, and are blank where they do not apply. `count` is the number
        of person-years. The index has the names that `params` uses.
        """
        return self._contents.long_table(self.tidy())
