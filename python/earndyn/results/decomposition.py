"""The split of variance, or skewness, among a model's components in each year."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd

from earndyn.data.rules.statements import AgeGroups
from earndyn.model.algebra.curves import NOT_NEGATIVE
from earndyn.model.algebra.program import Nodes, Tape
from earndyn.model.algebra.scope import Scope
from earndyn.model.dated import DatedModel, moment_nodes
from earndyn.moments.cross_section import CrossSection
from earndyn.moments.mix import AgeMix
from earndyn.numerics.intervals import UNLIMITED
from earndyn.support.arrays import Floats, Ints
from earndyn.support.errors import EarndynError, require_choice, require_range, require_whole

Measure = Literal["variance", "share", "skewness", "terms"]

_LIMITS = {"variance": NOT_NEGATIVE, "share": (0.0, 1.0), "skewness": UNLIMITED, "terms": UNLIMITED}
_TERMS = ("later", "earlier", "covariance")


@dataclass(frozen=True, eq=False)
class DecompositionPlan:
    """The plan of a decomposition, which can be evaluated at any values of the parameters.

    The `tape` (a recorded calculation, with derivatives) has one output for each of `columns` in
    each of `years`, column after column. It is evaluated with `shares`, the cohorts' weights within
    each year. `data` is the sample's counterpart of the total, and `limits` is the range in which
    an output can lie.
    """

    years: Ints
    columns: list[str]
    tape: Tape
    shares: Floats
    data: Floats
    limits: tuple[float, float]
    counts: Floats  # The people in each year.

    def frame(self, values: Floats) -> pd.DataFrame:
        """Arrange a decomposition's values, or their standard errors, as a table with a row a year.

        `values` is flat, and holds all the years of one column (such as a component) after
        another's.
        """
        index = pd.Index(self.years, name="year")
        return pd.DataFrame(
            values.reshape(len(self.columns), -1).T, index=index, columns=self.columns
        )


def chosen_ages(
    ages: tuple[int, int] | None, default: AgeGroups | None, has_ages: bool
) -> AgeGroups | None:
    """Return the age groups to average over: the range `ages` if given, or else `default`."""
    if ages is not None and not has_ages:
        raise EarndynError(
            "ages= needs a panel with ages, and this panel has none. Leave out ages=."
        )
    return default if ages is None else (require_range("ages", ages),)


def split(
    dated_model: DatedModel,
    section: CrossSection,
    groups: AgeGroups | None,
    changes: int,
    measure: Measure,
    has_data: bool = True,
) -> DecompositionPlan:
    """Set up the decomposition of `measure`, such as the variance, by component and year.

    The plan that is returned can be evaluated at any values of the parameters. Model moments are
    averaged over the people in `section` (the sample's counts and sums by cohort and wave) who are
    within the age `groups`. `changes` is zero for levels, or k for k-year changes. Without
    `has_data`, the sample's counterpart of the total is NaN.
    """
    require_choice("measure", measure, get_args(Measure))
    calendar = dated_model.calendar
    if measure == "skewness" and calendar.order == 2:
        raise EarndynError("Skewness needs third moments. Fit with Design(order=3).")
    if measure == "terms" and not changes:
        raise EarndynError('measure="terms" splits the variance of a change. Add changes=.')
    weight = np.where(section.within(groups), section.weight, 0.0)
    earlier = section.waves - require_whole("changes", changes)
    used = (
        np.isin(section.waves, calendar.waves)
        & np.isin(earlier, calendar.waves)
        & weight.any(axis=0)
    )
    if not used.any():
        raise EarndynError(
            "Nobody in the fitted years is within these ages, or has waves this far apart. Change "
            "ages= or changes=."
            if changes
            else "Nobody in the fitted years is within these ages. Change ages=."
        )
    years = section.waves[used]
    weight = weight[:, used]
    second_mix, third_mix = (
        AgeMix.by_year(section.births, years, weight, order, changes, section.outcome)
        for order in (2, 3)
    )
    square, cube = (
        np.where(weight > 0, sums[:, used], 0).sum(axis=0) / weight.sum(axis=0)
        for sums in (section.square, section.cube)
    )

    level_mixes = [
        AgeMix.by_year(section.births, years - back, weight, 2, 0, section.outcome)
        for back in (0, changes)
    ]

    names = [name for name, part in dated_model.parts.items() if part.reaches(section.outcome)]

    def build(scope: Scope) -> Nodes:
        """Write the decomposition on a tape, and return its nodes as columns by years."""
        program = scope.program
        parts = [moment_nodes(scope, second_mix, name) for name in names]
        variances = np.stack([*parts, program.add(*parts)])
        if measure == "share":
            return program.product(variances, program.power(variances[-1], -1.0))
        if measure == "terms":
            terms = [variances]
            for name, change in zip(names, parts):
                level_variances = [moment_nodes(scope, mix, name) for mix in level_mixes]
                terms.append(
                    np.stack(
                        [*level_variances, program.add(change, *level_variances, scale=[1, -1, -1])]
                    )
                )
            return np.concatenate(terms)
        if measure == "skewness":
            thirds = np.stack([moment_nodes(scope, third_mix, name) for name in (*names, None)])
            return program.product(thirds, program.power(variances, -1.5))
        return variances

    with np.errstate(all="ignore"):
        data = {"share": np.ones(len(years)), "skewness": cube / square**1.5}.get(measure, square)
    inputs = "split", measure, section.outcome, second_mix.structure
    tape = dated_model.tape(build, len(second_mix.share), inputs)
    data = data if has_data else data * np.nan
    columns = [*names, "total"]
    if measure == "terms":
        columns += [f"{name}.{term}" for name in names for term in _TERMS]
    counts = np.where(weight > 0, section.count[:, used], 0).sum(axis=0)
    return DecompositionPlan(years, columns, tape, second_mix.share, data, _LIMITS[measure], counts)
