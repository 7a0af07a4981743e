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
