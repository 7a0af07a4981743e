"""`income_process`: a whole model as one Markov chain by age, in levels, for a life-cycle model."""

import numbers
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from earndyn.model.model import Model
from earndyn.model.process import Discretised, Process, periods_of
from earndyn.numerics.markov_chains import summed
from earndyn.projections import exports
from earndyn.projections.answer import Answer, fitted_contents
from earndyn.projections.chain_check import (
    check_table,
    identified_covariances,
    life_for_chain,
    typed_scenario,
)
from earndyn.projections.discretising import component_chains
from earndyn.projections.life import AgeProfile, profile_at, usual_ages, warn_if_of_changes
from earndyn.projections.process_chains import checked_chain
from earndyn.projections.scenario import Scenario, scope_sentences
from earndyn.results.contents import Contents
from earndyn.results.result import Result, contents_of
from earndyn.support.arrays import Floats
from earndyn.support.blas import serial_blas
from earndyn.support.errors import EarndynError, require_choice, require_share, require_whole
from earndyn.support.files import PathLike, atomic_file
from earndyn.support.text import in_words

_USUAL_STATES, _MOST_STATES = 7, 101


class IncomeProcess(Answer):
    """A Markov chain for the level of income, which has the same number of states at every age.

    Attributes
    ----------
    ages : numpy.ndarray
        The ages, one period apart. A period is a year, unless `fit_nonlinear` had a longer step.
    levels : numpy.ndarray
        Income in each state, as ages by states. The states are not in order of income.
    transition : numpy.ndarray
        `transition[i, j, k]` is the chance of moving from state j at `ages[i]` to state k at the
        next age. There is one matrix fewer than there are ages.
    distribution : numpy.ndarray
        The probability of each state, as ages by states.
    employed : numpy.ndarray
        By state, whether the person is employed. Only `presets.gkos` has states that are not.
    residuals : numpy.ndarray
        The model's residual in each state, in log points, as ages by states.
    profile : pandas.Series
        Mean log income by age, so that `levels = exp(profile + residuals)`.
    sizes : dict
        Each component's number of states. The last component's state changes fastest.
    check : pandas.DataFrame
        By age, the variance of log income and its covariances with later ages, beside the model's.
        A model with third moments adds the skewness, and one with nonemployment adds its rate.
    """

    title = "Income process"

    def __init__(
        self,
        contents: Contents | None,
        discretised: Discretised,
        check: pd.DataFrame,
        profile: Floats,
    ) -> None:
        """Put a chain of residuals together with mean log income by age."""
        chain, self.employed, self.sizes, self._assumptions, _ = discretised
        self._contents, self.ages, self.check = contents, check.index.to_numpy(), check
        self.residuals, self.transition = chain.values, chain.transitions
        self.distribution = chain.distribution
        self.profile = pd.Series(profile, check.index, name="profile")
        self.levels = np.exp(profile[:, None] + chain.values)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that the summary and the report show, by title."""
        means = (self.levels * self.distribution).sum(axis=1)
        moments = self.check.loc[:, ~self.check.columns.str.contains(r"_\d")]
        return {"The chain beside the model": moments.assign(mean_income=means)}

    @property
    def assumptions(self) -> list[str]:
        """Sentences that state what was assumed, beyond the fitted model."""
        parts = in_words(f"{size} for {name}" for name, size in self.sizes.items())
        size = f"The chain has {self.levels.shape[1]:,} states, which combine {parts}."
        return [size, *self._assumptions]

    def save(self, path: PathLike) -> None:
        """Write `ages`, `levels`, `transition` and `distribution` to a file, atomically.

        Parameters
        ----------
        path : str or path
            A file that ends in .mat (MATLAB and Octave), .npz (NumPy), .json or .csv.

        Raises
        ------
        EarndynError
            If the extension is another, or the file cannot be written.
        """
        content = file_content(self, Path(path).suffix.lower().removeprefix("."))
        with atomic_file(path) as file:
            file.write(content)

    def to_hark(self, interest: float = 0.03) -> dict[str, Any]:
        """Return the keywords that give this income to HARK's `MarkovConsumerType`.

        Period t is `ages[t]`. Permanent income is one, so HARK's normalised variables are levels.

        Parameters
        ----------
        interest : float
            The yearly interest rate.

        Returns
        -------
        dict
            Keywords, in which nobody dies before the last age. Add preferences of your own.

        Raises
        ------
        EarndynError
            If the package econ-ark is not installed.
        """
        growth = (1 + require_share("interest", interest)) ** int(self.ages[1] - self.ages[0])
        return exports.for_hark(_arrays(self), growth - 1)

    def to_quantecon(self) -> list[Any]:
        """Return QuantEcon's `MarkovChain` for each age but the last, with that age's levels."""
        return exports.for_quantecon(_arrays(self))

    def to_sequence_jacobian(self) -> dict[str, Any]:
        """Return `e_grid`, `pi_e` and `Pi` of one stationary chain, for sequence-jacobian.

        A state is an age and an income state, and `age_grid` gives its age. After the last age, a
        household starts again at the first with a new draw.
        """
        return exports.for_sequence_jacobian(_arrays(self))


def _arrays(process: IncomeProcess) -> exports.Arrays:
    """Return the arrays that files and toolkits take."""
    return exports.Arrays(process.ages, process.levels, process.transition, process.distribution)


def file_content(process: IncomeProcess, kind: str) -> bytes:
    """Return the bytes of an income process's file, in the format with the extension `kind`."""
    require_choice("The file's extension", kind, exports.FORMATS)
    return exports.FORMATS[kind](_arrays(process))


def _checked_states(states: Any, model: Model) -> tuple[int, dict[str, int]]:
    """Return the number of points for a persistent process, and any numbers by component."""
    if states is None:
        return _USUAL_STATES, {}
    if not isinstance(states, Mapping):
        return require_whole("states", states, 2, _MOST_STATES), {}
    for name in states:
        require_choice("A component in states", name, model.components)
    return _USUAL_STATES, {
        k: require_whole("states", n, 2, _MOST_STATES) for k, n in states.items()
    }


def _of_model(
    fit: Any, params: Any, ages: Any, states: Any, year: int | None, cohort: int | None
) -> tuple[Discretised, pd.DataFrame]:
    """Return the chain of a model of linear components, and the table that checks it."""
    estimates = None if isinstance(fit, Model) else fitted_contents(fit).estimates
    if estimates is None:
        scenario, outcome = typed_scenario(fit, params, ages, cohort), 0
    else:
        scenario = Scenario.of(estimates).with_values(
            None if params is None else dict(params), "params"
        )
        warn_if_of_changes(estimates)
        ages, outcome = usual_ages(estimates) if ages is None else ages, estimates.sample.outcome
    life, sentences = life_for_chain(scenario, ages, year, cohort, outcome)
    sentences += scope_sentences(life.scenario, outcome)
    fitted = identified_covariances(life, estimates, None)
    chains = component_chains(life, *_checked_states(states, scenario.dated_model.model))
    chain, sizes = summed(list(chains.values())), {n: len(c.first) for n, c in chains.items()}
    employed = np.ones(len(chain.first), dtype=bool)
    return Discretised(chain, employed, sizes, sentences), check_table(chain, life, fitted)


def income_process(
    fit: Result | Model | Process,
    params: Mapping[str, float] | pd.Series | None = None,
    *,
    ages: tuple[int, int] | None = None,
    states: int | Mapping[str, int] | None = None,
    mean: float | None = 1.0,
    profile: AgeProfile = True,
    year: int | None = None,
    cohort: int | None = None,
) -> IncomeProcess:
    """Turn a whole model into one Markov chain by age, in levels, for a life-cycle model.

    The chain has the model's variances and autocovariances at every age, and follows its skewness.
    Every component is included. To leave one out, such as measurement error, set its variance to
    zero in `params`.

    Parameters
    ----------
    fit : result, Model or Process
        An estimate of a model or its bootstrap, a model whose parameters you give, or a process
        such as `presets.gkos()`.
    params : mapping, optional
        Values by name. A model needs them all, and with a fit they replace those estimates.
    ages : tuple of int, optional
        The first and last age. By default, those of the fit's sample.
    states : int or mapping, optional
        The number of points for each persistent process: by default 7, or more for a process that
        is not linear. A fixed trait and a transitory shock get three. A dict gives components
        numbers of their own. The chain's states are all the combinations, and a moving average's
        state includes its last shocks.
    mean : float or None
        The mean of income over all ages, each of which counts equally. None keeps the units of the
        profile, which for the first stage are those of the data.
    profile : bool, mapping or list
        Mean log earnings by age. True takes the first stage's or the process's own, and
        False makes them flat.
    year, cohort : int, optional
        Yearly parameters are those of `year` at all ages, or else follow the birth `cohort`. With
        neither, they are their means over the fitted years, for the sample's middle cohort.

    Returns
    -------
    IncomeProcess
        With `levels`, `transition` and `distribution` by age, `check`, `save` and converters.

    Raises
    ------
    EarndynError
        If the covariances of levels are not identified, or the chain would be too large.

    Examples
    --------
    >>> ed.income_process(fit, ages=(25, 44), states=5).levels.shape
    (20, 45)
    """
    if mean is not None and not (isinstance(mean, numbers.Real) and 0 < mean < np.inf):
        raise EarndynError(f"mean must be a positive number, or None, and not {mean!r}.")
    contents = contents_of(fit) if isinstance(fit, Result) else None
    estimates = contents.estimates if contents else None
    process = estimates.process if estimates else fit if isinstance(fit, Process) else None
    with serial_blas():
        if process is None:
            found, check = _of_model(fit, params, ages, states, year, cohort)
        elif year is not None or cohort is not None:
            raise EarndynError(
                "This process is the same in all years. Leave out year= and cohort=."
            )
        else:
            process = process.with_params(params)
            found, check = checked_chain(process, periods_of(process, ages), states)
    if found.profile is not None and profile is True:
        logs, source = found.profile, "Log earnings follow the process's own age profile."
    else:
        logs, source = profile_at(check.index.to_numpy(), profile, estimates)
    chain = found.chain
    level = (chain.distribution * np.exp(logs[:, None] + chain.values)).sum(axis=1).mean()
    logs = logs if mean is None else logs + np.log(mean / level)
    last = f"Mean income over all ages is {level if mean is None else mean:,.6g}."
    found = found._replace(assumptions=[*found.assumptions, source, last])
    return IncomeProcess(contents, found, check, logs)
