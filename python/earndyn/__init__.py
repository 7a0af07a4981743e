"""Earnings dynamics from person-year panels."""

from earndyn._errors import EarndynError, EarndynWarning
from earndyn.data.panel import Panel, read_panel
from earndyn.estimation.distance_fit import Fit
from earndyn.estimation.minimum_distance import fit
from earndyn.model import presets
from earndyn.model.components.arma import ARMA
from earndyn.model.components.profile import Profile
from earndyn.model.components.random_walk import RandomWalk
from earndyn.model.components.semiparametric import Semiparametric
from earndyn.model.components.skill import Skill
from earndyn.model.model import Model
from earndyn.model.schedules import AgeKink, ByRegime, ByYear, CohortSpline, Constant, ExpAge
from earndyn.model.simulation import model_moments, simulate
from earndyn.moments.design import Design
from earndyn.moments.sample import SampleMoments, sample_moments
from earndyn.estimation.diagnostics import identification, sensitivity, worst_cells
from earndyn.estimation.hypothesis import HypothesisTest
from earndyn.estimation.likelihood import fit_likelihood, smooth
from earndyn.estimation.likelihood_fit import LikelihoodFit
from earndyn.estimation.nested import compare
from earndyn.estimation.posterior import sample_posterior
from earndyn.estimation.posterior_result import Posterior
from earndyn.estimation.priors import Prior
from earndyn.estimation.selection import Selection, select_model
from earndyn.estimation.specification import (
    levels_vs_differences,
    macurdy_test,
    overidentification_test,
)
from earndyn.estimation.wald import delta_method, wald_test
from earndyn.resampling.result import Bootstrap
from earndyn.resampling.run import bootstrap
