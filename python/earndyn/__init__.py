"""Earnings dynamics from person-year panels.

The examples in the docstrings use these names:

>>> import earndyn as ed
>>> import numpy as np
>>> truth = {
...     "profile.var_level": 0.08, "persistent.rho": 0.8, "persistent.var": 0.03,
...     "transitory.var": 0.06,
... }
>>> years = range(1990, 1996)
>>> panel = ed.simulate(ed.presets.rip(), truth, people=2000, years=years, ages=(25, 44))
>>> frame = panel.to_frame().assign(earn=lambda rows: np.exp(10 + rows["residual"]))
>>> fit = ed.fit(panel, ed.presets.rip())
"""

from earndyn._version import __version__
from earndyn.bootstrapping.result import Bootstrap
from earndyn.bootstrapping.run import bootstrap
from earndyn.bootstrapping.statistic import bootstrap_statistic
from earndyn.data.first_stage import FirstStage
from earndyn.data.panel import Panel, join_outcomes
from earndyn.data.reading import read_panel
from earndyn.descriptives.describe import describe
from earndyn.descriptives.description import Description
from earndyn.estimators.arch.fit import variance_dynamics
from earndyn.estimators.arch.result import VarianceDynamics
from earndyn.estimators.attrition import Attrition, attrition
from earndyn.estimators.bayes.priors import Prior
from earndyn.estimators.bayes.result import Posterior
from earndyn.estimators.bayes.sampling import sample_posterior
from earndyn.estimators.bayes.selection import select_mixture
from earndyn.estimators.closed_forms.fit import closed_forms
from earndyn.estimators.closed_forms.result import ClosedForms
from earndyn.estimators.distance.fit import fit
from earndyn.estimators.distance.result import Fit
from earndyn.estimators.distance.selection import select_model
from earndyn.estimators.groups import fit_groups
from earndyn.estimators.likelihood.fit import fit_likelihood
from earndyn.estimators.likelihood.result import LikelihoodFit
from earndyn.estimators.nonlinear.fit import fit_nonlinear
from earndyn.estimators.nonlinear.observed import QuantileAutoregression, quantile_autoregression
from earndyn.estimators.nonlinear.result import NonlinearFit
from earndyn.estimators.simulated.fit import fit_simulated, simulated_objective
from earndyn.estimators.simulated.moments import distribution_moments
from earndyn.estimators.simulated.moments_result import DistributionMoments
from earndyn.estimators.simulated.published import read_gkos_moments
from earndyn.estimators.simulated.result import SimulatedFit
from earndyn.inference.diagnostics import identification, sensitivity, worst_cells
from earndyn.inference.equality import equality_test
from earndyn.inference.hausman import hausman_test
from earndyn.inference.nested import compare
from earndyn.inference.specification import (
    levels_vs_differences,
    macurdy_test,
    overidentification_test,
)
from earndyn.inference.wald import delta_method, wald_test
from earndyn.model import presets
from earndyn.model.components.arma import ARMA
from earndyn.model.components.profile import Profile
from earndyn.model.components.random_walk import RandomWalk
from earndyn.model.components.scaled import Scaled
from earndyn.model.components.semiparametric import Semiparametric
from earndyn.model.components.skill import Skill
from earndyn.model.example import example_survey
from earndyn.model.fitted_moments import model_moments
from earndyn.model.model import Model
from earndyn.model.process import Process
from earndyn.model.schedules.ages import AgeKink, ByAge, ByCohort, CohortSpline, ExpAge
from earndyn.model.schedules.years import ByRegime, ByYear, Constant, YearSpline
from earndyn.model.simulation import simulate
from earndyn.moments.design import Design
from earndyn.moments.published import moments_from
from earndyn.moments.sample import SampleMoments, sample_moments
from earndyn.projections.counterfactual import Counterfactual, counterfactual
from earndyn.projections.forecast import Forecast, forecast
from earndyn.projections.income import IncomeProcess, income_process
from earndyn.projections.lifetime import LifetimeInequality, lifetime_inequality
from earndyn.projections.markov import MarkovChain, markov_chain
from earndyn.projections.smoothing import smooth
from earndyn.reporting.figures import figure, figure_data, figure_names
from earndyn.reporting.page.report import write_report
from earndyn.reporting.tables.table import Table, table
from earndyn.results.groups import Groups
from earndyn.results.hypothesis import HypothesisTest
from earndyn.results.selection import Selection
from earndyn.results.verdict.verdict import Verdict
from earndyn.storage.files import load, save
from earndyn.support.categories import (
    ConvergenceWarning,
    DataWarning,
    DisclosureWarning,
    EarndynWarning,
    IdentificationWarning,
    InferenceWarning,
    SpecificationWarning,
)
from earndyn.support.errors import EarndynError

__all__ = [
    "ARMA",
    "AgeKink",
    "Attrition",
    "Bootstrap",
    "ByAge",
    "ByCohort",
    "ByRegime",
    "ByYear",
    "ClosedForms",
    "CohortSpline",
    "Constant",
    "ConvergenceWarning",
    "Counterfactual",
    "DataWarning",
    "Description",
    "Design",
    "DisclosureWarning",
    "DistributionMoments",
    "EarndynError",
    "EarndynWarning",
    "ExpAge",
    "FirstStage",
    "Fit",
    "Forecast",
    "Groups",
    "HypothesisTest",
    "IdentificationWarning",
    "IncomeProcess",
    "InferenceWarning",
    "LifetimeInequality",
    "LikelihoodFit",
    "MarkovChain",
    "Model",
    "NonlinearFit",
    "Panel",
    "Posterior",
    "Prior",
    "Process",
    "Profile",
    "QuantileAutoregression",
    "RandomWalk",
    "SampleMoments",
    "Scaled",
    "Selection",
    "Semiparametric",
    "SimulatedFit",
    "Skill",
    "SpecificationWarning",
    "Table",
    "VarianceDynamics",
    "Verdict",
    "YearSpline",
    "__version__",
    "attrition",
    "bootstrap",
    "bootstrap_statistic",
    "closed_forms",
    "compare",
    "counterfactual",
    "delta_method",
    "describe",
    "distribution_moments",
    "equality_test",
    "example_survey",
    "figure",
    "figure_data",
    "figure_names",
    "fit",
    "fit_groups",
    "fit_likelihood",
    "fit_nonlinear",
    "fit_simulated",
    "forecast",
    "hausman_test",
    "identification",
    "income_process",
    "join_outcomes",
    "levels_vs_differences",
    "lifetime_inequality",
    "load",
    "macurdy_test",
    "markov_chain",
    "model_moments",
    "moments_from",
    "overidentification_test",
    "presets",
    "quantile_autoregression",
    "read_gkos_moments",
    "read_panel",
    "sample_moments",
    "sample_posterior",
    "save",
    "select_mixture",
    "select_model",
    "sensitivity",
    "simulate",
    "simulated_objective",
    "smooth",
    "table",
    "variance_dynamics",
    "wald_test",
    "worst_cells",
    "write_report",
]
