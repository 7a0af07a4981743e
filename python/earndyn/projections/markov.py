"""One component of a fitted model as a Markov chain, for macro models."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pandas as pd

from earndyn.model.algebra.mixtures import skew_and_kurtosis
from earndyn.model.algebra.program import ONE
from earndyn.model.dated import evaluate
from earndyn.model.parts.component import Part
from earndyn.model.parts.shock_process import ShockProcessPart
from earndyn.numerics.markov_chains import rouwenhorst
from earndyn.projections import shaped_chain
from earndyn.projections.chain_check import check_table, identified_covariances, life_for_chain
from earndyn.projections.discretising import component_chains
from earndyn.projections.scenario import Scenario
from earndyn.results.model_estimates import ModelEstimates
from earndyn.results.model_result import ModelResult, model_estimates_of
from earndyn.support.arrays import Floats
from earndyn.support.categories import SpecificationWarning
from earndyn.support.display import Tables, tables_html, tables_text
from earndyn.support.errors import (
    EarndynError,
    listing,
    require_choice,
    require_flag,
    require_range,
    require_whole,
    warn,
)

_STATES = {False: 7, True: 51}
_MISSED = 0.1
_NEVER_REACHED = 1.2
_SHOWN_STATES = 11


@dataclass(frozen=True, eq=False, repr=False)
class MarkovChain:
    """A finite Markov chain that approximates a component, in log points and yearly steps.

    Attributes
    ----------
    states : numpy.ndarray
        A vector if the chain is stationary. By age, `states[i]` is the grid at `ages[i]`.
    transition : numpy.ndarray
        One matrix if it is stationary. By age, `transition[i]` leads from `ages[i]` to the next.
    distribution : numpy.ndarray
        The probability of each state, which is the same at every age. A chain by age that was made
        with `shape=True`, or of a component that is no plain AR(1), has a row for each age instead.
    ages : numpy.ndarray or None
        The age of each grid, or None if the chain is stationary.
    check : pandas.DataFrame
        The chain's variance and one-year autocovariance, beside the fitted ones. With a shape,
        its skewness and excess kurtosis too.
    """

    states: Floats
    transition: Floats
    distribution: Floats
    ages: np.ndarray | None
    check: pd.DataFrame

    def _titled(self) -> Tables:
        """Return the tables that printing shows, by title: the grid, the transitions and `check`.

        Of a large grid, only some evenly spaced states are shown.
        """
        size = self.states.shape[-1]
        shown = np.unique(np.linspace(0, size - 1, min(size, _SHOWN_STATES)).round().astype(int))
        names = pd.Index(shown, name="state")
        grid = f"States ({len(shown)} of {size})" if len(shown) < size else "States"
        if self.ages is None:
            states = {"log points": self.states[shown], "share": self.distribution[shown]}
            tables = {grid: pd.DataFrame(states, names)}
            moves, when = self.transition, ""
        else:
            ages = pd.Index(self.ages, name="age")
            tables = {f"{grid}, in log points": pd.DataFrame(self.states[:, shown], ages, names)}
            moves, when = self.transition[0], f", at age {self.ages[0]}"
        chances = pd.DataFrame(moves[np.ix_(shown, shown)].round(4), names, shown)
        return tables | {
            f"Probability of a move from row to column{when}": chances,
            "The chain beside the fitted process": self.check,
        }

    def __repr__(self) -> str:
        return tables_text(self._titled())

    def _repr_html_(self) -> str:
        return tables_html(self._titled())


def _is_plain(part: Part) -> bool:
    """Return whether a component is an AR(1), a random walk or white noise with one rho for all."""
    return isinstance(part, ShockProcessPart) and part.is_standard and bool(part.autoregression)


def _chosen_component(estimates: ModelEstimates, component: str | None) -> str:
    """Return the component that was named, or else the model's one persistent shock process."""
    parts = estimates.dated_model.parts
    if component is not None:
        require_choice("component", component, parts)
        return component
    lasting = [
        name
        for name, part in parts.items()
        if isinstance(part, ShockProcessPart) and part.horizon is None
    ]
    lasting = [name for name in lasting if _is_plain(parts[name])] or lasting
    if not lasting:
        raise EarndynError(
            "The model has no AR(1) or random-walk component to turn into a chain. Name another "
            "with component=, or use income_process for the whole model."
        )
    require_choice("component", lasting[0] if len(lasting) == 1 else None, lasting)
    return lasting[0]


def _general_chain(
    estimates: ModelEstimates,
    name: str,
    states: int | None,
    ages: tuple[int, int],
    when: tuple[int | None, int | None],
) -> MarkovChain:
    """Return the chain by age of any component, in the year or for the cohort that `when` gives."""
    components, part = estimates.model.components, estimates.dated_model.parts[name]
    tied = [n for n, each in components.items() if each.skill_power]
    if name in tied or (tied and components[name].binds_first) or getattr(part, "partner", None):
        raise EarndynError(
            f"{name} is not independent of the other components, so it has no chain of its own. "
            "Use income_process for the whole model."
        )
    life = life_for_chain(Scenario.of(estimates), ages, *when, part.scope.outcome)[0]
    fitted = identified_covariances(life, estimates, name)
    chain = component_chains(life, _STATES[False], {name: states} if states else {}, name)[name]
    check = check_table(chain, life, fitted, name)
    return MarkovChain(chain.values, chain.transitions, chain.distribution, life.ages, check)


def _warn_if_never_reached(rho: float, initial: float, shock: float, span: tuple[int, int]) -> None:
    """Warn if a stationary variance is far above what the process has at the oldest age."""
    stationary = shock / (1 - rho**2)
    reached = _cumulant(2, rho, np.full(span[1] - span[0] + 1, shock), False, initial)[-1]
    if stationary > _NEVER_REACHED * reached:
        warn(
            f"With a persistence of {rho:.4f}, the process is near a unit root. The stationary "
            f"chain has a variance of {stationary:.3g}, whereas the model reaches only "
            f"{reached:.3g} after its {span[1] - span[0] + 1} years. Give ages= for a chain by "
            "age, or use income_process.",
            category=SpecificationWarning,
        )


def _process_parameters(
    estimates: ModelEstimates,
    component: str,
    year: int | None,
    cohort: int | None,
    n_ages: int,
    shape: bool,
) -> tuple[float, float, Floats, Floats | None]:
    """Return the fitted parameters of the AR(1) or random-walk component to be discretised.

    They are rho, the variance at entry beyond the first shock's, the shocks' variances at `n_ages`
    ages from entry, and the shocks' mixture of normals (None without `shape`). The variances are
    those of one `year`, or follow one birth `cohort`.
    """
    scope = estimates.dated_model.open()
    calendar = estimates.dated_model.calendar
    part = scope.parts[component]
    if shape and part.shape is None:
        raise EarndynError(
            "This fit holds no shape of the shocks. Pass a result of sample_posterior with "
            "mixture=, or leave out shape=."
        )
    mixture = evaluate(scope, part.shape.table, estimates.point) if shape and part.shape else None
    table = part.variances
    steps = np.arange(n_ages)
    if (year is None) == (cohort is None) and (
        year is not None or (table.by_year != table.by_year[0]).any()
    ):
        raise EarndynError(
            f"The variance of {component} differs by year. Give either year= to use one year's "
            "variance at all ages, or cohort= to follow a birth year."
        )
    years = (
        np.full(n_ages, calendar.years[0] if year is None else require_whole("year", year))
        if cohort is None
        else require_whole("cohort", cohort) + calendar.entry_age + steps
    )
    if years.max() > calendar.years[-1] or (
        table.by_experience is not None and n_ages > len(table.by_experience)
    ):
        raise EarndynError(
            f"The fit ends in {calendar.years[-1]}, at age {calendar.oldest}. Choose an earlier "
            "year or cohort, or fewer ages."
        )
    by_age = ONE if table.by_experience is None else table.by_experience[steps]
    shocks = scope.program.product(table.by_year[calendar.year_index(years).clip(0)], by_age)
    rho, initial, *variances = estimates.quantities(
        scope.program.write(np.append(np.array(part.autoregression), shocks))
    )[0]
    if not np.all(np.array([initial, *variances]) >= 0) or np.isnan(rho):
        raise EarndynError(
            f"Some variance of {component} is negative or not identified in the chosen years and "
            "ages. Use a bounded fit, or another year."
        )
    if part.starts_steady:
        initial = rho**2 * variances[0] / (1 - rho**2)
    return rho, initial, np.array(variances), mixture


def _normal_chain(size: int, rho: float, variance: Floats) -> tuple[Floats, Floats, Floats]:
    """Return Rouwenhorst's chain for a state whose variance at each age is `variance`.

    The results are the grid at each age, the transition matrices between the grids, and the
    distribution over the first grid.
    """
    deviation = np.sqrt(variance)
    grids = np.outer(deviation, np.linspace(-1, 1, size) * np.sqrt(size - 1))
    ratios = np.divide(
        deviation[:-1], deviation[1:], out=np.zeros(len(variance) - 1), where=deviation[1:] > 0
    )
    moves = np.array([rouwenhorst(size, float(np.clip(rho * ratio, -1, 1))) for ratio in ratios])
    return grids, moves, rouwenhorst(size, 0.0)[0]


def _shaped_chain(
    size: int, rho: float, variance: Floats, shocks: Floats, mixture: Floats, stationary: bool
) -> tuple[Floats, Floats, Floats]:
    """Return a chain from entry on that keeps the skewness and kurtosis of the shocks' `mixture`.

    `variance` and `shocks` hold the state's and the shock's variance at each age. The results are
    the grid at each age, the transition matrices, and the distribution over the first grid.
    """
    if not shocks.all():
        raise EarndynError("A shock with no variance has no shape. Leave out shape=.")
    grids = np.array([shaped_chain.grid(size, mixture, *pair) for pair in zip(variance, shocks)])
    moves = np.array(
        [
            shaped_chain.transitions(rho * earlier, later, mixture, shock)
            for earlier, later, shock in zip(grids, grids[1:], shocks[1:])
        ]
    )
    if stationary:
        first = np.linalg.solve((np.eye(size) - moves[0] + 1).T, np.ones(size)).clip(0)
    else:
        at_entry = shaped_chain.with_normal(mixture, 1 - shocks[0] / variance[0])
        first = shaped_chain.transitions(np.zeros(1), grids[0], at_entry, variance[0])[0]
    return grids, moves, first


def _cumulant(
    order: int, rho: float, shocks: Floats, stationary: bool, extra: float = 0.0
) -> Floats:
    """Return the state's cumulant of this order at each age, if the standardised shock's is one.

    `shocks` holds the shocks' variances, and the recursion is::

        k[a] = rho^order * k[a-1] + shocks[a]^(order / 2)

    It starts at its fixed point if `stationary`, and otherwise `extra` is added at entry.
    """
    of_shocks = shocks ** (order / 2)
    history = [of_shocks[0] / (1 - rho**order) if stationary else extra + of_shocks[0]]
    for shock in of_shocks[1:]:
        history.append(rho**order * history[-1] + shock)
    return np.array(history)


def _shape_check(
    grids: Floats,
    shares: Floats,
    mixture: Floats,
    rho: float,
    shocks: Floats,
    variance: Floats,
    stationary: bool,
) -> dict[str, Floats]:
    """Return the chain's skewness and excess kurtosis at each age, beside the fitted process's.

    `grids` and `shares` hold the states and their probabilities, ages by states.
    """
    second = (shares * grids**2).sum(axis=1)
    columns = {}
    for name, order, of_shock in zip(
        ("skew", "excess_kurtosis"), (3, 4), skew_and_kurtosis(mixture)
    ):
        columns[name] = (shares * grids**order).sum(axis=1) / second ** (order / 2) - 3 * (
            order == 4
        )
        fitted = of_shock * _cumulant(order, rho, shocks, stationary) / variance ** (order / 2)
        columns[f"fitted_{name}"] = fitted
    return columns


def _warn_of_misses(check: pd.DataFrame) -> None:
    """Warn if the chain's variance, skewness or kurtosis is far from the fitted one in `check`."""
    names = ["variance", "skew", "excess_kurtosis"]
    fitted = check[[f"fitted_{name}" for name in names]].to_numpy()
    missed = np.abs(check[names] - fitted) > _MISSED * (np.abs(fitted) + np.array([0, 1, 2]))
    if missed.any(axis=None):
        warn(
            f"The chain misses the fitted {listing(missed.columns[missed.any()])}, as its `check` "
            "table shows. Use more states.",
            category=SpecificationWarning,
        )


def markov_chain(
    fit: ModelResult,
    component: str | None = None,
    *,
    states: int | None = None,
    ages: tuple[int, int] | None = None,
    year: int | None = None,
    cohort: int | None = None,
    shape: bool = False,
) -> MarkovChain:
    """Discretise one component. For all of them together, in levels, use `income_process`.

    An AR(1), a random walk or white noise is taken before any calendar loading. Its chain is
    stationary where the process can be. It is by age (Fella, Gallipoli and Pan, 2019) with
    a unit root, with variances that change over life, or if `ages` is given. Any other
    component gets the chain by age that `income_process` would give it, with its loadings.

    Parameters
    ----------
    fit : Fit, LikelihoodFit or Posterior
        An estimate of a model.
    component : str, optional
        By default, the model's one AR(1) or random walk.
    states : int, optional
        The size of the grid. Left out, 7, or 51 with `shape`.
    ages : tuple of int, optional
        The youngest and oldest age of a chain by age.
    year, cohort : int, optional
        Where variances differ by year, hold those of one year or follow one birth cohort.
    shape : bool
        Keeps the skewness and kurtosis of a posterior's shocks, where Rouwenhorst's chain takes
        them as normal.

    Returns
    -------
    MarkovChain
        The grid and its transitions.

    Raises
    ------
    EarndynError
        If there is no such component, or its variance is not identified there.

    Examples
    --------
    >>> ed.markov_chain(fit, states=5, ages=(25, 44)).states.shape
    (20, 5)
    """
    estimates = model_estimates_of(fit)
    require_flag("shape", shape)
    size = require_whole("states", _STATES[bool(shape)] if states is None else states, 2, 501)
    calendar = estimates.dated_model.calendar
    youngest, oldest = (
        (calendar.entry_age, calendar.oldest) if ages is None else require_range("ages", ages)
    )
    if not calendar.entry_age <= youngest < oldest <= 150:
        raise EarndynError(
            "ages must span at least two years, and start no earlier than the entry age, "
            f"{calendar.entry_age}."
        )
    component = _chosen_component(estimates, component)
    if not _is_plain(estimates.dated_model.parts[component]):
        if shape:
            raise EarndynError(
                f"shape=True needs a plain AR(1), random walk or white noise, and {component} is "
                "none. Leave out shape=."
            )
        return _general_chain(estimates, component, states, (youngest, oldest), (year, cohort))
    rho, initial, shocks, mixture = _process_parameters(
        estimates, component, year, cohort, oldest - calendar.entry_age + 1, shape
    )
    stationary = bool(ages is None and abs(rho) < 1 and np.ptp(shocks) == 0)
    if stationary:
        _warn_if_never_reached(rho, initial, shocks[0], (youngest, oldest))
    shocks = shocks[:2] if stationary else shocks
    variance = _cumulant(2, rho, shocks, stationary, initial)
    grids, transitions, first = (
        _normal_chain(size, rho, variance)
        if mixture is None
        else _shaped_chain(size, rho, variance, shocks, mixture, stationary)
    )
    shares = np.array(list(accumulate(transitions, np.matmul, initial=first)))
    following = np.einsum("ai,ai,aij,aj->a", shares[:-1], grids[:-1], transitions, grids[1:])
    columns = {
        "variance": (shares * grids**2).sum(axis=1),
        "fitted_variance": variance,
        "autocovariance": np.append(following, np.nan),
        "fitted_autocovariance": np.append(rho * variance[:-1], np.nan),
    }
    shown = slice(1) if stationary else slice(youngest - calendar.entry_age, None)
    check = pd.DataFrame(columns)[shown]
    if mixture is not None:
        higher = _shape_check(grids, shares, mixture, rho, shocks, variance, stationary)
        check = check.join(pd.DataFrame(higher))
        _warn_of_misses(check)
    if stationary:
        return MarkovChain(grids[0], transitions[0], first, None, check)
    all_ages = np.arange(youngest, oldest + 1)
    return MarkovChain(
        grids[shown],
        transitions[shown],
        first if mixture is None else shares[shown],
        all_ages,
        check.set_index(pd.Index(all_ages, name="age")),
    )
