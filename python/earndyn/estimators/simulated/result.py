"""The result of `fit_simulated`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from earndyn.estimators.simulated.charts import moment_charts
from earndyn.estimators.simulated.layout import Key, key_table
from earndyn.model.nonemployment import NonemploymentProcess
from earndyn.numerics.intervals import PointValues
from earndyn.results.chart import Chart, Makers
from earndyn.results.estimates import WIDENED, Linearise
from earndyn.results.estimator_result import ProcessResult
from earndyn.results.model_free import ModelFreeEstimates
from earndyn.results.verdict.verdict import Verdict
from earndyn.support.arrays import Flags, Floats
from earndyn.support.errors import listing

OBJECTIVE, MOMENTS, ACCEPTED = "The objective on fresh draws", "Moments", "Points that fit as well"
SEARCHES, SOURCES = "Searches", "Sources of uncertainty"
NOT_DETERMINED = "not determined"
# An interval that covers these shares of a parameter's range is weak, and then says nothing.
_WEAK, _VACUOUS = 0.2, 0.5
_SHOCK_WORDS = {
    "prob": "probability of the first normal", "mean": "mean of the first normal",
    "sd_1": "deviation of the first normal", "sd_2": "deviation of the second normal",
    "sd": "standard deviation",
}  # fmt: skip


class SimulatedEstimates(ModelFreeEstimates):
    """A process's values. `details` has their limits, and `tables` what fresh draws show."""

    kind = "simulated moments"
    title = "Simulated moments"
    has_short_replicates = True
    row_labels = {  # noqa: RUF012
        "profile.constant": "Age profile, constant",
        "profile.linear": "Age profile, linear term",
        "profile.quadratic": "Age profile, quadratic term",
        "profile.sd_level": "Deviation of people's levels",
        "profile.sd_slope": "Deviation of people's slopes",
        "profile.corr": "Correlation of level and slope",
        "persistent.rho": "Persistence",
        "persistent.sd_initial": "Deviation of the initial state",
        **{
            f"{name}.{what}": f"{name.capitalize()} shock, {words}"
            for name in ("persistent", "transitory")
            for what, words in _SHOCK_WORDS.items()
        },
        "nonemployment.rate": "Nonemployment, rate of its duration",
        "nonemployment.constant": "Nonemployment, constant",
        "nonemployment.age": "Nonemployment, age",
        "nonemployment.persistent": "Nonemployment, persistent state",
        "nonemployment.interaction": "Nonemployment, age times state",
    }

    @property
    def process(self) -> NonemploymentProcess:
        return NonemploymentProcess(self.values.to_dict(), self.details["entry_age"])

    @property
    def is_fixed(self) -> Flags:
        return np.isin(self.labels, self.details["fixed"])

    @property
    def resamples(self) -> int:
        return int(self.details["resamples"])

    @property
    def limits(self) -> Floats:
        return self.details["limits"]

    def at_accepted_points(self, linearise: Linearise, quantile: float) -> list[PointValues]:
        """Evaluate functions at the distant points that fit as well, which intervals then span."""
        values = (linearise(row)[0] for row in self.tables[ACCEPTED][self.labels].to_numpy())
        return [PointValues(each, 0 * each, 0.0) for each in values]

    def _covering(self, table: pd.DataFrame, share: float) -> list[str]:
        """Return the parameters whose intervals in `table` cover this share of their range."""
        widths = (table["upper"] - table["lower"]).to_numpy()
        return self.names(widths > share * np.ptp(self.limits, axis=0))

    def _row_notes(self, level: float) -> dict[str, list[str]]:
        """Return the names that get each note in `tidy`. A later note replaces an earlier one."""
        return {
            WIDENED: self.names(self.parameter_band(level).widened),
            NOT_DETERMINED: self._covering(self.conf_int(level=level), _VACUOUS),
            "fixed": self.fixed,
        }

    def facts(self) -> dict[str, str]:
        """Return the facts at the head of a summary, with the objective on two kinds of draws."""
        total, settings = self.tables[OBJECTIVE].loc["total"], self.settings
        facts = super().facts()
        if not self.n_people:  # Published statistics come without counts.
            del facts["People"], facts["Observations"]
        return facts | {
            "Standard errors": "sampling and simulation"
            if settings["has_errors"]
            else "simulation alone",
            "Moments": f"{len(self.tables[MOMENTS]):,}",
            "Simulated people": f"{settings['people']:,}",
            "Objective": f"{total['objective']:.2f} on fresh draws (deviation {total['sd']:.2f})",
            "On the search's draws": f"{self.details['fitted_objective']:.2f}",
        }

    def own_verdict(self, tidy: pd.DataFrame) -> Verdict:
        """Return a verdict that names the parameters which the moments do not determine."""
        weak, vacuous = (self._covering(tidy, share) for share in (_WEAK, _VACUOUS))
        weak = list(dict.fromkeys([*weak, *self.details["at_an_end"]]))
        total, advice = self.tables[OBJECTIVE].loc["total", "objective"], []
        if vacuous:
            advice.append(
                f"The moments do not determine {listing(vacuous, 6)}. Fix such parameters, switch "
                "their part off, or add moments."
            )
        conclusion = (
            f"On fresh draws, a typical moment is missed by {total:.1f}%. Noise alone would give "
            f"{self.details['noise']:.1f}%."
        )
        narrow = tuple(name for name in self.names(~self.is_fixed) if name not in weak)
        return Verdict(narrow, tuple(weak), (), tuple(advice), (conclusion,), advice=tuple(advice))

    def own_tables(self, tidy: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Return the estimates, and what fresh draws and the other searches show."""
        return {"Estimates": tidy, **self.tables}

    @property
    def moments(self) -> pd.DataFrame:
        """A row for each target, with the data's value and the mean of the fresh simulations."""
        table = self.tables[MOMENTS]
        return (
            key_table([Key.named(name) for name in table.index]).set_axis(table.index).join(table)
        )

    def charts(self, tidy: pd.DataFrame) -> Makers:
        """Return the makers of figures that set the fitted moments beside the data's."""
        moments = self.moments
        sources = [
            moments.assign(value=moments[name], source=name, size=moments[f"{name}_shock"])
            for name in ("data", "fitted")
        ]
        makers = moment_charts(pd.concat(sources, ignore_index=True))
        # Moments differ widely in size, and the inverse hyperbolic sine puts them on one scale.
        scaled: Any = np.arcsinh(moments[["data", "fitted"]]).rename(columns={"data": "value"})
        everything = partial(
            Chart, "All the moments, on the scale of asinh", scaled.assign(count=1).reset_index(),
            "fitted", "Moment in the data", kind="scatter",
        )  # fmt: skip
        return makers | {"fitted_moments": everything}


class SimulatedFit(ProcessResult):
    """A process that was fitted by simulated moments, with what fresh draws show about it.

    `std_errors` count sampling and simulation. `conf_int` also spans the `accepted_points`, so
    quote the intervals.
    """

    _contents: SimulatedEstimates

    @property
    def objective(self) -> float:
        """The objective in percent, as the mean over fresh draws that the search never saw."""
        return float(self.objective_parts.loc["total", "objective"])

    @property
    def objective_parts(self) -> pd.DataFrame:
        """The objective and its parts on fresh draws, with their deviation between the sets."""
        return self._contents.tables[OBJECTIVE].copy()

    @property
    def moments(self) -> pd.DataFrame:
        """A row for each moment, with its value in the `data` and in the `fitted` process."""
        return self._contents.moments.drop(columns=["data_shock", "fitted_shock"])

    @property
    def accepted_points(self) -> pd.DataFrame:
        """Distant values that fit as well, one set in each row, with their `excess` objective."""
        return self._contents.tables[ACCEPTED].copy()

    @property
    def searches(self) -> pd.DataFrame:
        """Where each local search ended, with its objective on the search's own draws."""
        return self._contents.tables[SEARCHES].copy()
