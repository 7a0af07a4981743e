"""The result of `fit_nonlinear`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from earndyn.data.panel import Panel
from earndyn.estimators.nonlinear.process import Basis, QuantileProcess
from earndyn.estimators.nonlinear.summaries import RESPONSES
from earndyn.estimators.nonlinear.surfaces import (
    SurfaceEstimates,
    SurfaceResult,
    as_square,
    family_of,
    for_chart,
    with_interval,
)
from earndyn.results.chart import Chart, Makers
from earndyn.results.estimator_result import ProcessResult
from earndyn.results.hypothesis import HypothesisTest
from earndyn.results.verdict.verdict import Verdict
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import EarndynError, require_whole

DENSITIES, CHECK = "Densities", "Observed and simulated persistence"
_NULL = "persistence is the same at all past values and for all shocks"
_LEVEL = 0.05
_SHAPE = "the shape of the persistence surface"
_SHOCKS = {10: "large fall", 35: "small fall", 65: "small rise", 90: "large rise"}


class NonlinearEstimates(SurfaceEstimates):
    """The latent model's surface and responses. `details` has the process and the test."""

    kind = "nonlinear"
    title = "Nonlinear persistence"
    subject = "the persistent component"

    @property
    def process(self) -> QuantileProcess:
        return QuantileProcess(Basis(*self.details["basis"]), self.details["coefficients"])

    @property
    def resamples(self) -> int:
        return cast(int, self.settings["reps"])

    def pooled_with(self, others: Sequence[Any], panel: Panel) -> Self:
        """Pool the implicates' estimates, and take the median of their tests."""
        pooled, parts = super().pooled_with(others, panel), (self, *others)
        test = {
            key: float(np.median([part.details[key] for part in parts]))
            for key in ("statistic", "pvalue")
        }
        text = (
            "The p-value of linearity is the median over implicates. simulate and income_process "
            "use the first implicate's process."
        )
        diagnostics = (*pooled.diagnostics, Diagnostic(text))
        return replace(pooled, details={**self.details, **test}, diagnostics=diagnostics)

    @property
    def setting(self) -> str:
        age = f" The age is {self.process.basis.mean_age:.0f}." if self.process.has_ages else ""
        return super().setting + age

    def facts(self) -> dict[str, str]:
        """Return the facts at the head of a summary, with the length and noise of the run."""
        reps, details, process = self.resamples, self.details, self.process
        error = details["simulation_error"]
        age = {"At the age": f"{process.basis.mean_age:.0f}, the sample's mean"}
        run = {
            "Standard errors": f"{reps} resamples, first stage held" if reps else "none",
            "Iterations": f"{details['iterations']:,} in each of two chains",
            "Simulation error": f"{error:.3f} in a typical cell, and more in the corners",
        }
        return super().facts() | (age if process.has_ages else {}) | run

    def own_verdict(self, tidy: pd.DataFrame) -> Verdict:
        """Return a verdict that says whether the surface shows more than a linear process would."""
        mean, contrast = (with_interval(tidy.loc[name]) for name in self.labels[:2])
        level, pvalue = f"Mean persistence is {mean}.", self.details["pvalue"]
        if np.isnan(pvalue):
            text = (
                "Linearity was not tested, and noise alone makes a surface uneven. For that test "
                "and for intervals, fit again without reps=0."
            )
            return Verdict((), (_SHAPE,), notes=(text,), conclusions=(level,), advice=(text,))
        text = "The p-value is near 5%, and moves with the seed. More reps= would settle it."
        is_near = abs(pvalue - _LEVEL) < 2 / (self.resamples + 1) and pvalue > _LEVEL / 2
        advice: tuple[str, ...] = (text,) if is_near else ()
        if pvalue <= _LEVEL:
            found = (
                f"Linearity is rejected (p = {pvalue:.3f}). The corners' contrast is {contrast}."
            )
            return Verdict((), (), (), advice, (found, level), advice=advice)
        low, high = self.details["linear_contrasts"]
        found = (
            f"The surface shows no more than noise (p = {pvalue:.2f}). Its corners' contrast is "
            f"{tidy['estimate']['contrast']:.2f}, and similar linear panels give {low:.2f} to "
            f"{high:.2f}."
        )
        advice = advice or ("Quote mean persistence, and read nothing into the surface's shape.",)
        return Verdict((), (_SHAPE,), (), advice, (found, level), advice=advice)

    def responses(self, tidy: pd.DataFrame) -> pd.DataFrame:
        """Return the responses in a `tidy` table, by percentiles and by years since the shock."""
        years = RESPONSES.levels[2] * self.process.step
        index = RESPONSES.set_levels(years, level=2).set_names("years", level=2)
        return family_of(tidy, "response", index)

    def own_tables(self, tidy: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Return the surface's tables, and those of the test, the responses and the check."""
        test = pd.DataFrame({key: [self.details[key]] for key in ("statistic", "pvalue")})
        gap = self.tables[CHECK]["simulated"] - self.tables[CHECK]["observed"]
        return super().own_tables(tidy) | {
            "Test of linearity": test.dropna(),
            "Responses": self.responses(tidy),
            "Simulated less observed persistence": as_square(gap),
        }

    def charts(self, tidy: pd.DataFrame) -> Makers:
        """Return the makers of the surface's charts, and of the responses, densities and check."""
        responses = for_chart(self.responses(tidy))
        responses["series"] = responses["shock"].map(_SHOCKS)
        responses["start"] = responses["past"].map("Past at percentile {}".format)
        densities = self.tables[DENSITIES].rename(columns={"density": "fitted"})
        densities = densities.reset_index().melt(["component", "residual"], var_name="series")
        check = self.tables[CHECK].reset_index().melt(["past", "shock"], var_name="source")
        sizes = "Shocks are at the percentiles 10, 35, 65 and 90."
        return super().charts(tidy) | {
            "responses": partial(
                Chart, "Responses to one shock, against the median shock", responses, "years",
                "Gap in log earnings", "series", "start", x_label="Years since the shock",
                note=f"{sizes} {self.band_note(tidy)}",
            ),
            "densities": partial(
                Chart, "Densities of the components", densities, "residual", "Density", "series",
                "component", shared_y=False, x_label="Log points",
                note="The dashed line is the normal density with the same variance.",
            ),
            "check": partial(
                Chart, "Persistence of earnings, in the data and in the model", check, "shock",
                "Persistence", "past", "source", "surface", x_label="Rank of the shock",
            ),
        }  # fmt: skip


class NonlinearFit(SurfaceResult, ProcessResult):
    """The persistent component's persistence surface, responses and densities, with their checks.

    `params` has what that of `QuantileAutoregression` has, for the persistent component at the mean
    age. It adds `persistent_sd`, `transitory_sd`, and `response[p,s,k]`, which is the effect k
    periods after a shock at percentile s on a person whose past value is at percentile p.
    `solution` has the quantile functions' coefficients, for standardised earnings and ages.
    """

    _contents: NonlinearEstimates

    def persistence(self, *, bands: bool = False, age: int | None = None) -> pd.DataFrame:
        """Return the derivative of each quantile of the persistent component in its past value.

        Parameters
        ----------
        bands : bool
            Gives a row for each cell, with its standard error and 95% interval.
        age : int, optional
            The age, which by default is the sample's mean. Other ages have no bands, and those
            near the sample's youngest and oldest are far less certain.

        Returns
        -------
        pandas.DataFrame
            A row for each rank of the past value, and a column for each rank of the shock.

        Raises
        ------
        EarndynError
            If the age is outside the sample's, or comes with `bands`.
        """
        table, process = super().persistence(bands=bands), self._contents.process
        if age is None:
            return table
        if bands or not process.basis.age_degree:
            raise EarndynError(
                "age= needs a fit with terms in age, and has no bands. Leave it out."
            )
        points = self.params.filter(like="past[").to_numpy()
        slopes = process.slopes(points, require_whole("age", age, *process.ages))
        return pd.DataFrame(slopes, table.index, table.columns)

    def responses(self) -> pd.DataFrame:
        """Return the effects of large and small shocks, by past value and years since the shock."""
        return self._contents.responses(self.tidy())

    def densities(self) -> pd.DataFrame:
        """Return each component's density over all ages, beside the normal with its variance."""
        return self._contents.tables[DENSITIES].copy()

    @property
    def check(self) -> pd.DataFrame:
        """The persistence of observed earnings, beside that of earnings simulated from the fit."""
        return self._contents.tables[CHECK].copy()

    @property
    def test(self) -> HypothesisTest:
        """The test of linearity, which refits panels that are simulated from a linear process."""
        details, reps = self._contents.details, self._contents.settings["reps"]
        if not reps:
            raise EarndynError("This fit was made with reps=0. Fit again without that option.")
        source = f"{reps} panels simulated from the linear fit"
        return HypothesisTest(details["statistic"], details["pvalue"], _NULL, source)
