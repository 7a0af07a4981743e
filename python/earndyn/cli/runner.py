"""Carrying out a study, through the same public functions that a script would call."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from earndyn.analysis.arch import variance_dynamics
from earndyn.analysis.closed_forms import closed_forms
from earndyn.analysis.descriptives import describe
from earndyn.cli.destination import Destination
from earndyn.cli.study import ModelPlan, Study
from earndyn.cli.tables import read_array
from earndyn.data.panel import Panel, is_describable, store_of
from earndyn.estimators.bayes.sampling import sample_posterior
from earndyn.estimators.bayes.selection import select_mixture
from earndyn.estimators.distance.fit import fit
from earndyn.estimators.distance.selection import select_model
from earndyn.estimators.likelihood.fit import fit_likelihood
from earndyn.inference.bootstrap.run import bootstrap
from earndyn.moments.design import Design
from earndyn.moments.sample import SampleMoments, take_moments
from earndyn.optimisation.priors import FAMILIES, Prior
from earndyn.reporting.report import Extras
from earndyn.reporting.report_files import BOOTSTRAP, slugs
from earndyn.results.estimates import Estimates
from earndyn.results.fit import Fit
from earndyn.results.likelihood_fit import LikelihoodFit
from earndyn.results.result import Result
from earndyn.storage.listing import require_no_differencing
from earndyn.support.errors import EarndynError, require_choice, require_type, require_wave

TITLE = "Earnings dynamics"


@contextmanager
def connected(study: Study) -> Iterator[Any]:
    """The Dask client of the study's scheduler, or None."""
    address = study["compute"].get("scheduler")
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise EarndynError(
            "A scheduler needs Dask. Install earndyn with its 'dask' extra."
        ) from error
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError, TypeError) as error:
        raise EarndynError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it is running."
        ) from error
    with client:
        yield client


def _weights_from_file(study: Study, weights: Any) -> Any:
    if not isinstance(weights, str) or not Path(weights).suffix:
        return weights
    return read_array(study.path(weights), "weights")


def _prior(name: str, setting: Any) -> Prior:
    example = 'Write a family and its numbers, as in ["normal", 0.9, 0.1].'
    require_type(f"The prior for {name}", setting or None, list, example)
    require_choice("The prior family", setting[0], FAMILIES)
    try:
        return getattr(Prior, setting[0])(*setting[1:])
    except TypeError as error:
        raise EarndynError(f"The prior for {name} has the wrong numbers. {example}") from error


CHECKS: dict[str, Any] = {"variance_dynamics": variance_dynamics, "closed_forms": closed_forms}


def require_drawable(study: Study, data: Panel | SampleMoments) -> None:
    """Before any work, since the report comes last."""
    if "since" in study["output"] and isinstance(data, Panel):
        require_wave("since", study["output"]["since"], data.years)


def checks_of(study: Study, data: Panel | SampleMoments) -> dict[str, Any]:
    """The results of the estimators that need no model, by their sections."""
    wanted = [name for name in CHECKS if name in study.sections]
    if wanted and not isinstance(data, Panel):
        raise EarndynError(f"{wanted[0]} needs the panel itself, not saved moments.")
    return {name: CHECKS[name](data, **study[name]) for name in wanted}


@dataclass
class Run:
    study: Study
    data: Panel | SampleMoments
    executor: Any
    results: dict[str, Result] = field(default_factory=dict)
    candidates: dict[str, pd.DataFrame] = field(default_factory=dict)

    def _estimate(self, name: str, plan: ModelPlan) -> Estimates:
        study = self.study
        options = {**plan.options, "threads": self.study["compute"].get("threads")}
        if plan.estimator == "minimum-distance":
            options.pop("design", None)
            design = self._design(plan)
            options |= {
                "weights": _weights_from_file(study, options.get("weights", "count")),
                "executor": self.executor,
            }
            if "select" not in options:
                return fit(self.data, plan.preset(**plan.keywords), design, **options)
            selection = select_model(
                self.data,
                partial(plan.preset, **plan.keywords),
                options.pop("select"),
                design,
                **options,
            )
            self.candidates[name] = selection.table
            return selection.best
        if not isinstance(self.data, Panel):
            raise EarndynError(
                f"The {plan.estimator} estimator needs the panel itself, not saved moments."
            )
        if plan.estimator == "likelihood":
            return fit_likelihood(self.data, plan.preset(**plan.keywords), **options)
        require_type(
            "priors", options.setdefault("priors", {}), dict, "It must be a table by parameter."
        )
        options["priors"] = {
            key: _prior(key, setting) for key, setting in options["priors"].items()
        }
        if "checkpoint" in options:
            options["checkpoint"] = study.path(options["checkpoint"])
        model = plan.preset(**plan.keywords)
        if not isinstance(options.get("mixture"), list):
            return sample_posterior(self.data, model, sampler=plan.estimator, **options)
        selection = select_mixture(
            self.data, model, options.pop("mixture"), sampler=plan.estimator, **options
        )
        self.candidates[name] = selection.table
        return selection.best

    def _design(self, plan: ModelPlan) -> Design | None:
        settings = self.study["design"] | plan.options.get("design", {})
        return Design(**settings) if settings else None

    def require_no_differencing(self) -> None:
        """Before any work, since each result is saved as soon as it exists."""
        data = self.data
        if not isinstance(data, Panel) or (min_count := store_of(data).min_count or 1) == 1:
            return
        designs = {
            name: self._design(plan) if plan.estimator == "minimum-distance" else None
            for name, plan in self.study.models.items()
        }
        if len(set(designs.values())) > 1:
            releases = {
                name: take_moments(data, design, executor=self.executor).release
                for name, design in designs.items()
            }
            require_no_differencing(releases, min_count, is_binding=True)

    def estimate_each(self, destination: Destination | None) -> Iterator[str]:
        """Gives each model's name once its result is saved, so a later failure does not lose it."""
        study = self.study
        for (name, plan), slug in zip(study.models.items(), slugs(list(study.models))):
            result: Result = self._estimate(name, plan)
            if destination is not None:
                destination.save(result, slug)
            if "bootstrap" in study.sections and isinstance(result, Fit | LikelihoodFit):
                options = {"seed": 0, **study["bootstrap"]}
                if "checkpoint" in options:
                    path = study.path(options["checkpoint"])
                    options["checkpoint"] = (
                        path if len(study.models) == 1 else path.with_stem(f"{path.stem}-{slug}")
                    )
                result = bootstrap(
                    result,
                    threads=study["compute"].get("threads"),
                    executor=self.executor,
                    **options,
                )
                if destination is not None:
                    destination.save(result, slug + BOOTSTRAP)
            self.results[name] = result
            yield name
            if self.is_interrupted:
                return

    @property
    def is_interrupted(self) -> bool:
        return any(getattr(result, "interrupted", False) for result in self.results.values())

    def write_report(self, destination: Destination, checks: dict[str, Any]) -> None:
        output = self.study["output"]
        data = self.data
        describable = isinstance(data, Panel) and is_describable(data)
        description = (
            describe(data, **self.study["describe"])
            if describable
            and isinstance(data, Panel)
            and (output.get("descriptives", True) or not self.results)
            else None
        )
        tables = {name: {"Candidates": table} for name, table in self.candidates.items()}
        extra = Extras(tables, checks, output.get("since"))
        destination.write_report(self.results, description, str(output.get("title", TITLE)), extra)
