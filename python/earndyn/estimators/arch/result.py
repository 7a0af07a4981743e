"""The result of `variance_dynamics`."""

import pandas as pd

from earndyn.estimators.by_person import estimates_frame
from earndyn.results.estimator_result import TabulatedResult
from earndyn.results.hypothesis import HypothesisTest
from earndyn.results.model_free import ModelFreeEstimates

YEAR_EFFECTS = "Year effects"
_NULL = "neither shock's variance depends on the size of last year's shock"


class ArchEstimates(ModelFreeEstimates):
    """Estimates of ARCH. `details` holds the test of no ARCH, and `tables` the year effects."""

    kind = "variance dynamics"
    title = "ARCH"
    std_error_source = "jackknife"
    tested = ("permanent.arch", "transitory.arch")
    row_labels = {  # noqa: RUF012
        "permanent.arch": "ARCH in permanent shocks",
        "transitory.arch": "ARCH in transitory shocks",
        "permanent.person_var": "Heterogeneity of permanent variances",
        "transitory.person_var": "Heterogeneity of transitory variances",
        "transitory.ma": "MA coefficient",
    }


class VarianceDynamics(TabulatedResult):
    """How the variances of shocks differ between people and follow their past shocks.

    `params` has two entries for each of `permanent` and `transitory`. `arch` is the weight of last
    year's squared shock in this year's variance. `person_var` is the variance between people of
    their own long-run variance, over the square of its mean. The MA coefficients follow.
    `smallest_count` is the fewest people in a wave who are seen in another wave too.
    """

    @property
    def test(self) -> HypothesisTest:
        """The Wald test of no ARCH in either shock."""
        details = self._contents.details
        return HypothesisTest(details["statistic"], details["pvalue"], _NULL, details["limit"])

    @property
    def year_effects(self) -> pd.DataFrame:
        """The variances and year effects of the shocks, by component and wave.

        The columns are the shocks' mean `variance`, its `std_error`, and the `intercept` that is
        left after ARCH.
        """
        return super().tables[YEAR_EFFECTS]

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The estimates with 95% intervals, the test and the year effects, by title."""
        params, test = self.params, self.test
        estimates = estimates_frame(params.to_numpy(), self.std_errors.to_numpy(), params.index)
        return {
            "ARCH and person effects": estimates,
            "Test of no ARCH": pd.DataFrame(
                {"statistic": test.statistic, "pvalue": test.pvalue},
                index=pd.Index([test.distribution], name="distribution"),
            ),
        } | super().tables
