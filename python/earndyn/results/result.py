"""What every result has, and the way from a result to its contents."""

from typing import Self, get_args

import pandas as pd

from earndyn.results.contents import Contents, ModelContents, has_model
from earndyn.results.decomposition import Measure
from earndyn.results.methods.draft import methods_sections
from earndyn.results.summary import render_summary, summary_html
from earndyn.results.verdict.review import verdict_on
from earndyn.results.verdict.verdict import Verdict
from earndyn.support.blas import serial_blas
from earndyn.support.display import Summary
from earndyn.support.errors import EarndynError, require_choice
from earndyn.support.markup import MethodsFormat, as_latex, as_markdown


class Result:
    """Estimates with their standard errors and a verdict. A result never changes."""

    _contents: Contents
    _verdict: Verdict | None

    def __init__(self, contents: Contents, verdict: Verdict | None = None) -> None:
        """Wrap the estimates or replicates in `contents`, with their verdict if it is known."""
        vars(self).update(_contents=contents, _verdict=verdict)

    def __setattr__(self, name: str, value: object) -> None:
        """Refuse to set an attribute, because a result never changes."""
        raise AttributeError(f"A result cannot be changed, so {name!r} cannot be set.")

    @property
    def params(self) -> pd.Series:
        """The estimates by name, with NaN where any value would fit as well."""
        return self._contents.params

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors by name.

        One is NaN if its parameter is fixed or not identified, or is at a bound in a fit.
        """
        return self._contents.std_errors

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of every warning that was given, about the estimates or about the data."""
        return self._contents.estimates.warnings

    @property
    def verdict(self) -> Verdict:
        """The review that says what can be concluded, what is weak and what to do."""
        if self._verdict is None:
            with serial_blas():
                vars(self)["_verdict"] = self._review()
        assert self._verdict is not None
        return self._verdict

    @property
    def smallest_count(self) -> int | None:
        """The fewest people behind any sum that `save` would write, or any difference of sums.

        It tells whether a saved result could disclose a few people's earnings. It is None for
        `bootstrap_statistic`, whose function earndyn cannot look into.
        """
        return self._contents.estimates.smallest_count

    def _review(self) -> Verdict:
        """Work out the verdict: what can be concluded from the fit, what is weak, and what to do.

        The property `verdict` then keeps it.
        """
        return verdict_on(self._contents)

    def summary(self) -> str:
        """Return the verdict, the facts of the fit and the table of estimates, as text."""
        return render_summary(self._contents, self.verdict, self.warnings, {})

    __str__ = summary

    def _notebook_notes(self) -> list[str]:
        """Return the closing notes to include when a notebook displays the result."""
        return self._contents.closing_notes()

    def _repr_html_(self) -> str:
        """Return the summary as HTML, for a notebook."""
        contents = self._contents
        texts = self.warnings, self._notebook_notes()
        table = contents.tidy().loc[contents.estimates.main_names]
        return summary_html(contents.title, self.verdict, contents.facts(), *texts, table)


class DecomposedResult(Result):
    """A result that can split the variance of earnings among a model's components."""

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names, if there are several. The model's first is the one that is shown."""
        contents = self._contents
        return contents.estimates.dated_model.calendar.outcomes if has_model(contents) else ()

    def for_outcome(self, name: str) -> Self:
        """Return the same result with its decomposition, figures and verdict of another outcome.

        Parameters
        ----------
        name : str
            One of `outcomes`.

        Returns
        -------
        Fit, LikelihoodFit or Bootstrap
            With the same estimates.

        Raises
        ------
        EarndynError
            If there is no such outcome.
        """
        if not self.outcomes:
            raise EarndynError("This result is of one outcome. Leave out for_outcome.")
        return self._showing(name)

    def _showing(self, outcome: str) -> Self:
        """Return a result of the same class that shows the named outcome."""
        return type(self)(model_contents_of(self).showing(outcome))

    def methods(self, format: MethodsFormat = "markdown") -> str:
        """Return a draft of a paper's methods section for this result.

        The draft describes the sample, the first stage, the model, the estimator and the standard
        errors, with equations and references. Its symbols are those of `table`. Add where your data
        come from and why you chose the model, which earndyn cannot know.

        Parameters
        ----------
        format : {"markdown", "latex"}
            Markdown with LaTeX equations between dollar signs, or LaTeX for a paper's body, which
            needs the package amsmath.

        Returns
        -------
        str
            The text.

        Raises
        ------
        EarndynError
            If the format is unknown, or this is a bootstrap of estimates that have no model.
        """
        require_choice("format", format, get_args(MethodsFormat))
        sections = methods_sections(model_contents_of(self), self.verdict)
        return Summary(as_latex(sections) if format == "latex" else as_markdown(sections))

    def decomposition_errors(
        self,
        ages: tuple[int, int] | None = None,
        *,
        changes: int = 0,
        measure: Measure = "variance",
    ) -> pd.DataFrame:
        """Return the standard errors of the decomposition, given the sample's age mix.

        For a bootstrap or a posterior, they come from the draws.

        Parameters
        ----------
        ages : tuple of int, optional
            The youngest and oldest age to average over. Left out, the design's age groups.
        changes : int
            Zero for levels, or k to split the variance of k-year changes.
        measure : {"variance", "share", "skewness", "terms"}
            What to split. Skewness needs third moments. With `changes`, "terms" adds each
            component's `later` and `earlier` variances, and minus twice their `covariance`.

        Returns
        -------
        pandas.DataFrame
            A row for each year, and a column for each component and their `total`.

        Raises
        ------
        EarndynError
            If nobody is within those ages, or has waves that far apart.
        """
        return model_contents_of(self).decomposition_errors(ages, changes=changes, measure=measure)


def contents_of(result: Result) -> Contents:
    """Return the internal object that holds a result's numbers, whichever kind of result it is.

    Tables, tests and saving all read a fit or a bootstrap through it.
    """
    return result._contents


def model_contents_of(result: Result) -> ModelContents:
    """Return the internal object that holds a fitted model's numbers, for figures and reports.

    A result that has no earnings model is refused.
    """
    if not has_model(contents := result._contents):
        raise EarndynError(
            f"This result ({contents.estimates.title_in_text}) has no model of linear components, "
            "and so no decomposition. Use its tidy() or summary(), or pass it to table."
        )
    return contents
