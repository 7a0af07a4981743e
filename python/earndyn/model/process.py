"""The interface of an earnings process that is no sum of linear components."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from earndyn.numerics.markov_chains import Chain
from earndyn.support.arrays import Flags, Floats, Ints
from earndyn.support.errors import (
    EarndynError,
    require_choice,
    require_range,
    require_seed,
    require_type,
    require_whole,
)
from earndyn.support.limits import MAX_AGE, MAX_ARRAY, require_at_most


class Discretised(NamedTuple):
    """A process as a Markov chain of log values, with the number of points of each of its parts."""

    chain: Chain
    employed: Flags  # By state.
    sizes: dict[str, int]
    assumptions: list[str]
    profile: Floats | None = None  # By age, to add to the log values, if the process has its own.


class Process(ABC):
    """An earnings process that holds its own values, for `simulate` and `income_process`.

    `presets.gkos` returns one, and so does the `model` of a result of `fit_nonlinear` or
    `fit_simulated`. Unlike a `Model`, a process has no formulas for its moments.
    """

    in_levels: ClassVar[bool] = False  # If not, it gives residuals of log earnings.

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The values of the parameters, by name."""

    @property
    @abstractmethod
    def ages(self) -> tuple[int, int]:
        """The youngest and oldest age that the process was made for."""

    @property
    def has_ages(self) -> bool:
        """Whether the process depends on age."""
        return True

    @property
    def step(self) -> int:
        """The number of years in one period."""
        return 1

    @abstractmethod
    def _with_values(self, values: Floats) -> Self:
        """Return the process with all its values replaced, in the order of `params`."""

    def with_params(self, params: Mapping[str, float] | pd.Series | None) -> Self:
        """Return the process with some of its values replaced.

        Parameters
        ----------
        params : mapping or pandas.Series
            The new values, by name.

        Returns
        -------
        Process
            A new process of the same kind.

        Raises
        ------
        EarndynError
            If a name is unknown, or a value is not one that its parameter can take.
        """
        if params is None:
            return self
        require_type("params", params, (Mapping, pd.Series), "Give values by name, in a dict.")
        values = self.params.to_dict()
        for name, value in params.items():
            require_choice("parameter", name, values)
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise EarndynError(f"The value of {name} must be a number, not {value!r}.")
            values[name] = float(value)
        return self._with_values(np.array(list(values.values())))

    def paths(
        self, people: int, ages: tuple[int, int] | None = None, *, seed: int = 0
    ) -> pd.DataFrame:
        """Simulate people through life, and return a row for each person and a column for each age.

        Parameters
        ----------
        people : int
            How many people.
        ages : tuple of int, optional
            The first and last age. By default, those of the process.
        seed : int
            The seed of the random draws.

        Returns
        -------
        pandas.DataFrame
            Earnings with their zeros, or residuals of log earnings for a process of residuals.

        Raises
        ------
        EarndynError
            If the process does not cover these ages.
        """
        each_age, people = periods_of(self, ages), require_whole("people", people, 1)
        require_at_most(people * len(each_age), MAX_ARRAY, "person-years", "Use fewer people.")
        random = np.random.default_rng(require_seed(seed))
        values = self.drawn(np.full(people, each_age[0]), np.full(people, len(each_age)), random)
        index = pd.RangeIndex(1, people + 1, name="id")
        return pd.DataFrame(values, index, pd.Index(each_age, name="age"))

    @abstractmethod
    def drawn(self, first_ages: Ints, lengths: Ints, random: np.random.Generator) -> Floats:
        """Draw people's values for `simulate`, as people by periods.

        Parameters
        ----------
        first_ages, lengths : numpy.ndarray
            Each person's age in the first period, and the number of periods that are needed.
        random : numpy.random.Generator
            The source of the draws.
        """

    def employed_and_logs(
        self, ages: Ints, people: int, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draw employment as one or zero, and log values if employed, to check a chain against.

        Parameters
        ----------
        ages : numpy.ndarray
            The ages, one period apart.
        people : int
            How many people.
        random : numpy.random.Generator
            The source of the draws.
        """
        values = self.drawn(np.full(people, ages[0]), np.full(people, len(ages)), random)
        return np.ones(values.shape), values

    @abstractmethod
    def discretised(self, ages: Ints, states: Any) -> Discretised:
        """Return the process as a Markov chain, for `income_process`.

        Parameters
        ----------
        ages : numpy.ndarray
            The ages, one period apart.
        states : int, mapping or None
            The number of points, as `income_process` takes it.
        """


def periods_of(process: Process, ages: tuple[int, int] | None) -> Ints:
    """Check a range of ages, and return those at which the process's periods start."""
    youngest, oldest = process.ages if ages is None else require_range("ages", ages)
    if not youngest + process.step <= oldest <= MAX_AGE:
        raise EarndynError(
            f"ages must span at least two periods of {process.step} year"
            f"{'s' if process.step > 1 else ''}, and end by {MAX_AGE}."
        )
    return np.arange(youngest, oldest + 1, process.step)


def numbers_of_points(states: Any, usual: Mapping[str, int]) -> dict[str, int]:
    """Check `states=` of `income_process`, and return each part's number of points.

    A single number is that of the part `persistent`.
    """
    given = {} if states is None else states if isinstance(states, Mapping) else None
    given = {"persistent": states} if given is None else given
    for name in given:
        require_choice("A component in states", name, usual)
    return {**usual, **{name: require_whole("states", n, 2, 101) for name, n in given.items()}}
