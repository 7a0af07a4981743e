"""The list of estimators, from which saved files, `compare` and study files learn of each."""

from functools import partial

from earndyn.estimators.arch.fit import variance_dynamics
from earndyn.estimators.arch.result import ArchEstimates, VarianceDynamics
from earndyn.estimators.attrition import Attrition, AttritionEstimates, attrition
from earndyn.estimators.bayes.estimates import PosteriorEstimates
from earndyn.estimators.bayes.result import Posterior
from earndyn.estimators.bayes.study import sample_in_study
from earndyn.estimators.closed_forms.fit import closed_forms
from earndyn.estimators.closed_forms.result import ClosedFormEstimates, ClosedForms
from earndyn.estimators.distance.comparison import compare_distances
from earndyn.estimators.distance.estimates import DistanceEstimates
from earndyn.estimators.distance.result import Fit
from earndyn.estimators.distance.selection import fit_or_select
from earndyn.estimators.entry import Estimator, StudyEntry
from earndyn.estimators.likelihood.comparison import compare_likelihoods
from earndyn.estimators.likelihood.estimates import LikelihoodEstimates
from earndyn.estimators.likelihood.fit import fit_likelihood
from earndyn.estimators.likelihood.result import LikelihoodFit
from earndyn.estimators.nonlinear.fit import fit_nonlinear
from earndyn.estimators.nonlinear.observed import (
    ObservedEstimates,
    QuantileAutoregression,
    quantile_autoregression,
)
from earndyn.estimators.nonlinear.result import NonlinearEstimates, NonlinearFit
from earndyn.estimators.simulated.moments_result import DistributionEstimates, DistributionMoments
from earndyn.estimators.simulated.result import SimulatedEstimates, SimulatedFit
from earndyn.estimators.simulated.study import FIT_SECTION, MOMENTS_SECTION
from earndyn.estimators.statistic import StatisticEstimates
from earndyn.results.estimator_result import EstimatorResult

# By the `kind` under which each estimator's results are saved.
ESTIMATORS: dict[str, Estimator] = {}
_DISTANCE_KEYS = [
    "weights", "cov_type", "bounded", "fix", "restrict", "starts", "optimizer", "seed",
    "correct_first_stage", "max_iterations", "design", "select",
]  # fmt: skip
_LIKELIHOOD_KEYS = ["bounded", "fix", "restrict", "starts", "seed", "max_iterations"]
_SURFACE_KEYS = ["degree", "knots", "step"]
_NONLINEAR_KEYS = [*_SURFACE_KEYS, "age_degree", "seed", "reps", "max_iterations", "checkpoint"]
_SAMPLING_KEYS = ["fix", "seed", "chains", "draws", "warmup", "thin", "priors", "checkpoint"]


def register(estimator: Estimator) -> None:
    """Add an estimator to the registry, so that its saved results can be loaded."""
    ESTIMATORS[estimator.estimates.kind] = estimator


def _sampler_entry(name: str, *more_keys: str) -> dict[str, StudyEntry]:
    """Return the registry entry that lets a study file ask for the named posterior sampler.

    It accepts the usual sampling options, and also `more_keys`.
    """
    return {name: StudyEntry([*_SAMPLING_KEYS, *more_keys], partial(sample_in_study, sampler=name))}


register(
    Estimator(
        DistanceEstimates,
        Fit,
        compare_distances,
        for_models={"minimum-distance": StudyEntry(_DISTANCE_KEYS, fit_or_select)},
    )
)
register(
    Estimator(
        LikelihoodEstimates,
        LikelihoodFit,
        compare_likelihoods,
        for_models={
            "likelihood": StudyEntry(
                _LIKELIHOOD_KEYS,
                lambda panel, preset, **options: fit_likelihood(panel, preset(), **options),
            )
        },
    )
)
register(
    Estimator(
        PosteriorEstimates,
        Posterior,
        for_models=_sampler_entry("gibbs", "mixture")
        | _sampler_entry("metropolis")
        | _sampler_entry("sieve", "mixture"),
    )
)
register(
    Estimator(
        ArchEstimates,
        VarianceDynamics,
        sections={"variance_dynamics": StudyEntry(["ma"], variance_dynamics)},
    )
)
register(
    Estimator(
        ClosedFormEstimates,
        ClosedForms,
        sections={
            "closed_forms": StudyEntry(["ma", "base_year", "entry_age", "span"], closed_forms)
        },
    )
)
register(
    Estimator(
        AttritionEstimates, Attrition, sections={"attrition": StudyEntry(["formula"], attrition)}
    )
)
register(
    Estimator(
        ObservedEstimates,
        QuantileAutoregression,
        sections={
            "quantile_autoregression": StudyEntry(_SURFACE_KEYS, quantile_autoregression, True)
        },
    )
)
register(
    Estimator(
        NonlinearEstimates,
        NonlinearFit,
        sections={"nonlinear": StudyEntry(_NONLINEAR_KEYS, partial(fit_nonlinear, seed=0), True)},
    )
)
register(
    Estimator(
        DistributionEstimates,
        DistributionMoments,
        sections={"distribution_moments": MOMENTS_SECTION},
    )
)
register(Estimator(SimulatedEstimates, SimulatedFit, sections={"simulated": FIT_SECTION}))
register(Estimator(StatisticEstimates, EstimatorResult))
