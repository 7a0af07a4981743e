"""The result of `sample_posterior`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from earndyn.estimators.bayes.estimates import PosteriorEstimates
from earndyn.results.model_result import ModelResult
from earndyn.support.errors import EarndynError


class Posterior(ModelResult):
    """Draws from a posterior, from `sample_posterior` or `load`.

    `params` and `std_errors` are posterior means and standard deviations. Where the likelihood is
    flat the draws only repeat the prior, so the summaries are NaN, as for the other estimators.
    `draws` holds them all the same.
    """

    _contents: PosteriorEstimates

    @property
    def draws(self) -> pd.DataFrame:
        """A table of the parameters' draws, with a row for each chain and draw."""
        return self._contents.draws

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Rank-normalised split `r_hat` and bulk effective sample size, `ess`, by parameter."""
        return self._contents.convergence_table.copy()

    @property
    def priors(self) -> Mapping[str, str]:
        """Each free parameter's prior, in words."""
        return dict(self._contents.priors)

    @property
    def people(self) -> pd.DataFrame:
        """Each person's posterior means by id, each with its standard deviation (`_sd`).

        They are of skill, in standard deviations, and of the heterogeneous parameters:
        `var_factor`, which multiplies the variance of a person's shocks, and `rho`. They average
        all the draws that a checkpoint holds. Only the sieve gives them, and a saved file does not
        hold them.
        """
        people = self._contents.people
        if people is None or people.columns.empty:
            raise EarndynError(
                "This posterior holds no estimates by person. They need a model with a Skill or "
                "with personal=, and a result that was not loaded from a file. For linear "
                "components, use smooth."
            )
        return people.copy()

    def to_arviz(self) -> Any:
        """Return the draws as an ArviZ object.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            With a posterior group. ArviZ 1 gives the second.

        Raises
        ------
        EarndynError
            If the `bayes` extra is not installed.
        """
        try:
            import arviz
        except ImportError as error:
            raise EarndynError(
                "ArviZ is not installed. Run pip install arviz, or add the 'bayes' extra."
            ) from error
        groups = {"posterior": self._contents.draws_by_name()}
        is_before_1 = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_before_1 else arviz.from_dict(groups)
