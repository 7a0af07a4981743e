"""Carrying out a study, through the same public functions that a script would call."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from earndyn.bootstrapping.run import bootstrap
from earndyn.cli.answers import ANSWERS, answer_to, formats_of, model_of
from earndyn.cli.destination import Destination
from earndyn.cli.loading import Data, load_samples
from earndyn.cli.output import say
from earndyn.cli.study import CHECKS, FITS, MODEL_ESTIMATORS, ModelPlan, Study
from earndyn.cli.tables import read_array
from earndyn.data.levels import holds_levels
from earndyn.data.panel import Panel, store_of
from earndyn.descriptives.describe import describe
from earndyn.model.fitted_moments import design_for
from earndyn.moments.design import Design
from earndyn.moments.sample import take_moments
from earndyn.reporting.page.files import BOOTSTRAP, slugs
from earndyn.reporting.page.sections import Extras
from earndyn.results.groups import Groups, for_each, named
from earndyn.results.model_result import ModelResult
from earndyn.results.result import Result, contents_of
from earndyn.results.selection import Selection
from earndyn.storage.listing import require_no_differencing
from earndyn.support.checkpoints import with_own_checkpoint
from earndyn.support.errors import EarndynError, require_wave

TITLE = "Earnings dynamics"


@contextmanager
def connected(study: Study) -> Iterator[Any]:
    """Yield a Dask client for the study's scheduler, or None if the study names no scheduler."""
    address = study["compute"].get("scheduler")
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise EarndynError(
            "A scheduler needs Dask. Run pip install 'dask[distributed]'."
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
    """Return the array in the file that `weights` names, or else `weights` unchanged.

    A string counts as a file's name if it has an extension.
    """
    if not isinstance(weights, str) or not Path(weights).suffix:
        return weights
    return read_array(study.path(weights), "weights")


def panels_in(data: Data) -> list[Panel]:
    """Return the data's panels as a list: one, one for each group, or none for moments."""
    members = data.values() if isinstance(data, Groups) else [data]
    return [member for member in members if isinstance(member, Panel)]


def within(data: Any, work: Callable[[Any, str], Any]) -> Any:
    """Call `work(group, label)` on each group, or `work(data, "")` if there are no groups.

    Returns the results as `Groups`, or the single result.
    """
    return for_each(data, work) if isinstance(data, Groups) else work(data, "")


def require_drawable(study: Study, data: Data) -> None:
    """Raise an error if the base year asked for the report's figures is no wave of the data.

    That year is the setting `since`, from which changes in the gaps between quantiles are measured.
    This is checked before any work, since the report comes last.
    """
    for panel in panels_in(data) if "since" in study["output"] else ():
        require_wave("since", study["output"]["since"], panel.years)


def checks_of(study: Study, data: Data) -> dict[str, Any]:
    """Run the study's estimators that need no model, and return their results by section name."""

    def check(name: str, panel: Panel, label: str) -> Any:
        options = study[name]
        base_years = [plan.keywords.get("base_year") for plan in study.models.values()]
        if "base_year" in CHECKS[name].keys and base_years and base_years[0] in panel.years:
            options = {"base_year": base_years[0], **options}
        return CHECKS[name].run(panel, **options)

    wanted = [name for name in CHECKS if name in study.sections]
    if wanted and not panels_in(data):
        raise EarndynError(f"{wanted[0]} needs the panel itself, not saved moments.")
    return {name: within(data, partial(check, name)) for name in wanted}


def described(study: Study, data: Data) -> Any:
    """Return the descriptive statistics of the panel or each group, with the study's options."""
    return within(data, lambda panel, _: describe(panel, **study["describe"]))


@dataclass
class Run:
    """A study being carried out: its prepared samples, and the results so far.

    `data` is the first model's sample, which the descriptives and model-free estimators use.
    `candidates` holds the table of specifications tried, for each result that was selected.
    """

    study: Study
    data: Data
    samples: dict[str, Data]  # By model.
    executor: Any
    results: dict[str, Any] = field(default_factory=dict)  # By model: a result, or Groups.
    candidates: dict[str, pd.DataFrame] = field(default_factory=dict)  # By result.
    fits: dict[str, Any] = field(default_factory=dict)  # By section, those that have no Model.
    answers: dict[str, Any] = field(default_factory=dict)  # By section: an answer, or Groups.

    @classmethod
    def loaded(cls, study: Study, executor: Any) -> "Run":
        """Read and prepare each model's sample, and return a run that has no results yet."""
        studies = [study.for_model(plan) for plan in study.models.values()]
        samples = load_samples(studies or [study], executor)
        for sample in samples:
            require_drawable(study, sample)
        return cls(study, samples[0], dict(zip(study.models, samples)), executor)

    def name_of(self, model: str, label: str) -> str:
        """Return the name that the report gives to a model's result for the group `label`.

        `label` is "" where there are no groups.
        """
        name = f"{model}: {label}" if label and len(self.samples) > 1 else label or model
        return " ".join(name.split())

    def _estimate(self, name: str, plan: ModelPlan, data: Any, label: str) -> ModelResult:
        """Estimate one model on one sample, that of the group `label`, and return the result.

        If the plan selects among specifications, the best is returned, and the table of all of them
        is kept in `candidates` under `name`.
        """
        study = self.study
        options = {**plan.options, "threads": self.study["compute"].get("threads")}
        entry = MODEL_ESTIMATORS[plan.estimator]
        if plan.fits_moments:
            options |= {
                "design": self._design(plan),
                "weights": _weights_from_file(study, options.get("weights", "count")),
                "executor": self.executor,
            }
        elif not isinstance(data, Panel):
            raise EarndynError(
                f"The {plan.estimator} estimator needs the panel itself, not saved moments."
            )
        if "checkpoint" in options:
            options["checkpoint"] = study.path(options["checkpoint"])
            options = with_own_checkpoint(options, label) if label else options
        result = entry.run(data, partial(plan.preset, **plan.keywords), **options)
        if not isinstance(result, Selection):
            return result
        self.candidates[name] = result.table
        return result.best

    def _design(self, plan: ModelPlan) -> Design | None:
        """Return the choice of which moments a model is fitted to, and how they are grouped.

        The model's own settings override the study's. Returns None if neither sets any.
        """
        settings = self.study["design"] | plan.options.get("design", {})
        return Design(**settings) if settings else None

    def require_no_differencing(self) -> None:
        """Raise an error if the models' results, taken together, could disclose too few people.

        Where models group their moments differently, subtracting one's from another's could single
        out fewer people than the panel's `min_count`. This is checked before any work, since each
        result is saved as soon as it exists.
        """
        for panel in panels_in(self.data):
            if (min_count := store_of(panel).disclosure.minimum) == 1:
                continue
            designs = {
                name: design_for(panel, plan.preset(**plan.keywords), self._design(plan))
                if plan.fits_moments
                else Design()
                for name, plan in self.study.models.items()
            }
            if len(set(designs.values())) > 1:
                all_shown_sums = {
                    name: take_moments(panel, design, executor=self.executor).shown_sums
                    for name, design in designs.items()
                }
                require_no_differencing(all_shown_sums, min_count, is_binding=True)

    def _bootstrapped(self, fitted: Any, slug: str) -> Any:
        """Bootstrap a fitted model, or each of its groups, with the study's settings.

        Where the study has several models, `slug` is added to the checkpoint's file name.
        """
        study = self.study
        options = {"seed": 0, "threads": study["compute"].get("threads"), **study["bootstrap"]}
        if "checkpoint" in options:
            path = study.path(options["checkpoint"])
            is_alone = len(study.models) == 1 and slug not in FITS
            options["checkpoint"] = path if is_alone else path.with_stem(f"{path.stem}-{slug}")
        return bootstrap(fitted, executor=self.executor, **options)

    def estimate_each(self, destination: Destination | None) -> Iterator[str]:
        """Estimate each model, with any bootstrap, and yield its name once its results are saved.

        A later failure therefore loses none. It stops after a model whose run was interrupted.
        """
        names = [
            self.name_of(model, label)
            for model, data in self.samples.items()
            for label in (data.labels.values() if isinstance(data, Groups) else [""])
        ]
        files = dict(zip(names, slugs(names)))

        def save(model: str, ending: str, result: Result, label: str) -> Result:
            if destination is not None:
                destination.save(result, files[self.name_of(model, label)] + ending)
            return result

        def estimate(model: str, data: Any, label: str) -> Result:
            plan = self.study.models[model]
            return save(
                model, "", self._estimate(self.name_of(model, label), plan, data, label), label
            )

        for model, slug in zip(self.study.models, slugs(list(self.samples))):
            fitted = within(self.samples[model], partial(estimate, model))
            first = contents_of(next(iter(named(fitted).values()))).estimates
            if "bootstrap" in self.study.sections and first.can_be_bootstrapped:
                fitted = within(self._bootstrapped(fitted, slug), partial(save, model, BOOTSTRAP))
            self.results[model] = fitted
            yield model
            if self.is_interrupted:
                return

    def fit_sections(self, destination: Destination | None) -> Iterator[str]:
        """Run each section that is a fit with no Model, and yield its name once it is saved."""
        study = self.study

        def estimate(name: str, panel: Any, label: str) -> Result:
            if not isinstance(panel, Panel):
                raise EarndynError(f"{name} needs the panel itself, not saved moments.")
            options = study[name]
            if "checkpoint" in options:
                options["checkpoint"] = study.path(options["checkpoint"])
                options = with_own_checkpoint(options, label) if label else options
            if "checkpoint" in FITS[name].keys:  # These are the long ones.
                options["threads"] = study["compute"].get("threads")
            return save(name, "", FITS[name].run(panel, **options), label)

        def save(name: str, ending: str, result: Result, label: str) -> Result:
            labels = list(self.data.labels.values()) if isinstance(self.data, Groups) else []
            stem = f"{name}-{slugs(labels)[labels.index(label)]}" if labels else name
            if destination is not None:
                destination.save(result, stem + ending)
            return result

        for name in (name for name in FITS if name in study.sections and not self.is_interrupted):
            fitted = within(self.data, partial(estimate, name))
            if "bootstrap" in study.sections:
                fitted = within(self._bootstrapped(fitted, name), partial(save, name, BOOTSTRAP))
            self.fits[name] = fitted
            yield name

    def answer_each(self) -> Iterator[tuple[str, EarndynError | None]]:
        """Carry out each section that uses a fit, and yield its name with the error if it failed.

        A failure stops nothing else, since the fits may have taken long.
        """
        for name in (name for name in ANSWERS if name in self.study.sections):
            section = self.study[name]
            work = partial(lambda n, s, result, _: answer_to(n, s, result), name, section)
            try:
                used = (self.results | self.fits)[model_of(section, self.study.usable_fits)]
                self.answers[name] = within(used, work)
            except EarndynError as error:
                yield name, error
            else:
                yield name, None

    @property
    def each_result(self) -> list[Result]:
        """All results so far in one list, with an entry for each model and group."""
        fits = (self.results | self.fits).values()
        return [result for fitted in fits for result in named(fitted).values()]

    @property
    def is_interrupted(self) -> bool:
        """Whether any result so far comes from a run that was interrupted."""
        return any(getattr(result, "interrupted", False) for result in self.each_result)

    def write_report(self, destination: Destination, checks: dict[str, Any]) -> None:
        """Write the report of the results and the model-free `checks`, with any descriptives."""
        output = self.study["output"]
        is_wanted = output.get("descriptives", True) or not self.each_result
        is_asked_for = "descriptives" in output or not self.each_result
        can_describe = any(holds_levels(panel, is_asked_for) for panel in panels_in(self.data))
        description = described(self.study, self.data) if is_wanted and can_describe else None
        if (
            is_wanted
            and not can_describe
            and any(holds_levels(p, True) for p in panels_in(self.data))
        ):
            say(
                "A register's descriptive statistics are left out of the report. `earndyn "
                "describe` gives them."
            )
        tables = {name: {"Candidates": table} for name, table in self.candidates.items()}
        answers, usable = {}, self.study.usable_fits
        for name, answer in self.answers.items():
            model = f" ({model_of(self.study[name], usable)})" if len(usable) > 1 else ""
            answers[name.replace("_", " ").capitalize() + model] = answer
        settings = output.get("since"), output.get("uncertainty", "auto")
        extra = Extras(
            tables, checks | self.fits, *settings, answers, formats_of(self.study["income_process"])
        )
        destination.write_report(self.results, description, str(output.get("title", TITLE)), extra)
