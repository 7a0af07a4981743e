"""Maximum-likelihood estimates, and the tests and saved state computed from them."""

from dataclasses import dataclass, replace
from typing import Any, NotRequired, Self

import numpy as np
import pandas as pd

from earndyn.data.intake.grid import Grid
from earndyn.data.panel import Panel, finished
from earndyn.data.stores.census import Sampling
from earndyn.data.stores.joint import Joint
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.store import Store
from earndyn.estimators.likelihood import methods
from earndyn.estimators.likelihood.kalman import KalmanLikelihood, pair_mix
from earndyn.estimators.likelihood.replicates import LikelihoodJob
from earndyn.moments.mix import AgeMix
from earndyn.moments.pooled import mean_section
from earndyn.moments.shown_sums import ShownSums
from earndyn.numerics.pooling import pooled_influence
from earndyn.results.estimates import RunIdentity
from earndyn.results.job import Job
from earndyn.results.model_estimates import ModelEstimates, ModelSettings, allowed_for, mean_point
from earndyn.results.one_step import NewtonStep, OneStep
from earndyn.results.pooling import Pooling
from earndyn.results.sample import ModelSample, account_of_rows
from earndyn.support.archives import Content
from earndyn.support.arrays import Floats
from earndyn.support.runtime import thread_count

_SAVED = ("log_likelihood", "plain_covariance")


class LikelihoodSettings(ModelSettings):
    """How a maximum-likelihood fit was made."""

    bounded: bool
    seed: int
    iterations: int
    clustered: bool
    weighted: NotRequired[bool]  # Older files lack it.
    stratified: NotRequired[bool]  # This and the next are left out if they are false.
    weighted_by_year: NotRequired[bool]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodEstimates(ModelEstimates):
    """Gaussian maximum-likelihood estimates, with two covariance matrices.

    `covariance` is the robust sandwich, and `plain_covariance` is the inverse of the observed
    information.
    """

    settings: LikelihoodSettings
    log_likelihood: float
    plain_covariance: Floats

    kind = "likelihood fit"
    title = "Maximum likelihood"

    @property
    def _usual_covariance(self) -> Floats:
        """The plain covariance, or the robust one with clusters, strata or survey weights.

        With any of those, the information is wrong even for normal shocks.
        """
        is_complex = self.sampling.std_error_notes or self.settings.get("weighted")
        return self.covariance if is_complex else self.plain_covariance

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors from the information, or robust ones with clusters or survey weights."""
        return self._std_errors_from(self._usual_covariance)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix behind the reported standard errors, labelled by parameter."""
        return self._labelled(self._usual_covariance)

    @property
    def robust_std_errors(self) -> pd.Series:
        """The sandwich standard errors by name, which do not assume normal shocks."""
        return self._std_errors_from(self.covariance)

    @property
    def robust_cov(self) -> pd.DataFrame:
        """The sandwich covariance matrix by name, which does not assume normal shocks."""
        return self._labelled(self.covariance)

    @property
    def objective(self) -> float:
        """Minus the log-likelihood."""
        return -self.log_likelihood

    @property
    def _n_estimated(self) -> int:
        """The number of free parameters, less the directions in which the likelihood is flat."""
        return int(self.space.free.sum()) - self.identification.flat.shape[1]

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 k - 2 log L, for k parameters that the data determine."""
        return 2 * self._n_estimated - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, k log(n) - 2 log L, with the number of people as n."""
        return float(np.log(self.n_people)) * self._n_estimated - 2 * self.log_likelihood

    def pooled_with(self, others: list["LikelihoodEstimates"], panel: Panel) -> Self:
        """Pool these estimates of the panel's first implicate with those of the others."""
        parts: list[LikelihoodEstimates] = [self, *others]
        pooling = Pooling.of(parts)
        section = mean_section([part.sample.shown_sums.section for part in parts])
        shown_sums = replace(self.sample.shown_sums, section=section)
        return replace(
            self,
            working=mean_point(parts),
            covariance=pooling.covariance,
            plain_covariance=np.mean([part.plain_covariance for part in parts], axis=0)
            + pooling.between,
            log_likelihood=float(np.mean([part.log_likelihood for part in parts])),
            converged=all(part.converged for part in parts),
            sample=replace(self.sample, panel=panel, shown_sums=shown_sums),
            pooling=pooling,
        )

    def pairs(self) -> tuple[AgeMix, Floats]:
        """List the covariances on which to compare two nested models, with equal weights.

        There is one for each cohort and pair of waves within that cohort's span of waves.
        """
        section = self.sample.section
        if outcomes := section.outcomes:
            clock = np.add.outer(section.waves * len(outcomes), range(len(outcomes))).ravel()
            clock_limits = (np.full(len(section.births), clock[end]) for end in (0, -1))
            mix = pair_mix(
                Grid.covering(
                    clock,
                    section.births,
                    next(clock_limits),
                    next(clock_limits),
                    section.has_ages,
                    outcomes,
                )
            )
            return mix, np.ones(mix.n_cells)
        seen = section.weight > 0
        first = seen.argmax(axis=1)
        width = len(section.waves) - seen[:, ::-1].argmax(axis=1) - first
        mix = pair_mix(Grid(section.waves, section.births, first, width, section.has_ages))
        return mix, np.ones(mix.n_cells)

    def facts(self) -> dict[str, str]:
        """Return the summary's header: sample, likelihood, AIC, BIC and kind of standard error."""
        std_error_notes = ["robust", *self.sampling.std_error_notes]
        return super().facts() | {
            "Free parameters": f"{self.space.free.sum():,}",
            "Log-likelihood": f"{self.log_likelihood:.3f}",
            "AIC": f"{self.aic:.2f}",
            "BIC": f"{self.bic:.2f}",
            "Converged": "yes" if self.converged else "NO",
            "Standard errors": ", ".join([*std_error_notes, *allowed_for(self.allowed_rules)]),
        }

    @property
    def sampling(self) -> Sampling:
        """The weights, clusters and strata. An older file shows weights only in its sums."""
        section, settings = self.sample.section, self.settings
        return Sampling(
            settings.get("weighted", not np.allclose(section.weight, section.count)),
            settings["clustered"],
            settings.get("stratified", False),
            settings.get("weighted_by_year", False),
        )

    def estimation_text(self) -> list[str]:
        """Describe the Gaussian likelihood, for a methods section."""
        return methods.estimation_text(self, self.sampling)

    def inference_text(self) -> list[str]:
        """Describe the robust standard errors and the intervals, for a methods section."""
        return methods.inference_text(self, self.sampling)

    def json_fields(self) -> dict[str, Any]:
        """Return what the likelihood adds to the JSON output, such as its value, AIC and BIC."""
        return {
            "objective": self.objective,
            "log_likelihood": self.log_likelihood,
            "robust_std_errors": self.robust_std_errors,
            "aic": self.aic,
            "bic": self.bic,
        }

    def run_identity(self) -> RunIdentity:
        """Return what a bootstrap's checkpoint must match to be resumed for this fit."""
        return self._run_identity("LikelihoodFit", None, self.objective)

    def one_step(self, places: list[int], null: Floats | None, by_unit: bool) -> OneStep:
        """Return the estimates at `places` and their covariance, for a test between groups.

        If the panel is at hand, a fit with a parameter at a bound takes one unbounded Newton step,
        and `by_unit` adds the influence functions. `null` has no effect.
        """
        at_estimates = super().one_step(places, null, by_unit)
        if self.sample.panel is None or not (by_unit or self.at_bound):
            return at_estimates
        step = self.newton_step(self.point, places)
        return at_estimates._replace(
            values=step.values if self.at_bound else at_estimates.values, influence=step.influence
        )

    def newton_step(self, point: Floats, places: list[int]) -> NewtonStep:
        """Take an unbounded Newton step from `point`, for the parameters at `places`.

        The scores are those at `point`, and the Hessian is that at the estimates.
        """
        if self.pooling is not None:
            steps = [part.newton_step(point, places) for part in self.pooling.parts]
            values = np.array([step.values for step in steps])
            influence = pooled_influence(values, [step.influence for step in steps])
            return NewtonStep(values.mean(axis=0), influence)
        panel = self.sample.panel
        assert panel is not None
        likelihood = KalmanLikelihood.of(panel, self.dated_model.model, thread_count(None))
        labels, scores, _ = likelihood.labelled_contributions(point, finished(panel))
        moves = scores @ self.plain_covariance[:, places]
        return NewtonStep(point[places] + moves.sum(axis=0), (labels, moves))

    def refitter(
        self, store: Store, poisson: bool, minima: int, threads: int, executor: Any
    ) -> Job:
        """Return the job that maximises the likelihood again on each bootstrap sample."""
        assert isinstance(store, Sample | Joint)  # The likelihood takes no register.
        section = self.sample.section
        return LikelihoodJob(
            self.space, self.working, section, store, poisson, self.max_iterations, threads
        )

    def saved_state(self) -> Content:
        """Return what a saved file holds of a likelihood fit."""
        return super().saved_state() | {name: getattr(self, name) for name in _SAVED}

    @classmethod
    def restored_fields(cls, content: Content) -> Content:
        """Return the constructor's arguments for a likelihood fit, from a saved file's content."""
        return super().restored_fields(content) | {name: content[name] for name in _SAVED}


def sample_of(panel: Panel, likelihood: KalmanLikelihood) -> ModelSample:
    """Return the description of the sample that a likelihood fit or a posterior keeps."""
    store = finished(panel)
    account = account_of_rows(store, likelihood.shard)
    shown_sums = ShownSums(likelihood.section, store.disclosure)
    sample = ModelSample(account, panel, store.disclosure, shown_sums)
    return sample.shown_by(likelihood.dated_model.model)
