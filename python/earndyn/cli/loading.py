"""Reading a study's data, and applying its sample rules and first stage."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from earndyn.cli.study import Settings, Study
from earndyn.cli.tables import published_moments
from earndyn.data.intake.ceilings import CEILING_WARNING
from earndyn.data.intake.duplicates import DuplicatesError
from earndyn.data.intake.maxima import TOP_CODE_WARNING
from earndyn.data.intake.suspects import MEAN_WARNING
from earndyn.data.panel import Panel, join_outcomes, store_of
from earndyn.data.reading import read_panel
from earndyn.moments.sample import SampleMoments
from earndyn.results.groups import Groups, for_each, split_by
from earndyn.storage.files import load
from earndyn.support.archives import is_archive
from earndyn.support.categories import EarndynWarning
from earndyn.support.errors import EarndynError, require_whole

Data = Panel | Groups[Panel] | SampleMoments
_AS_KEYS = "These are keys under [data] in a study, or flags such as --collapse and --keep-rows."


def _options_of(rule: str, sample: Settings, example: str) -> Settings:
    """Return a sample rule's options without their prefix, such as `on` for `trim_on`.

    Options without the rule itself raise an error, in which `example` says what to add.
    """
    options = {k.removeprefix(f"{rule}_"): v for k, v in sample.items() if k.startswith(f"{rule}_")}
    if options and rule not in sample:
        raise EarndynError(f"{rule}_{next(iter(options))} needs {example}.")
    return options


def _each_outcome(rules: Callable[[Panel, Study], Panel], panel: Panel, study: Study) -> Panel:
    """Apply `rules` to each outcome of the panel with that outcome's settings, and rejoin them."""
    for name in study.outcomes:
        panel.outcome(name)  # This refuses an outcome that the panel does not have.
    if not panel.outcomes:
        return rules(panel, study.for_outcome(""))
    each = {name: rules(panel.outcome(name), study.for_outcome(name)) for name in panel.outcomes}
    return join_outcomes(**each)


def _selected(panel: Panel, study: Study) -> Panel:
    """Return the panel restricted to the study's ages, years and `where` condition."""
    sample = study["sample"]
    return panel.select(**{key: sample[key] for key in ("ages", "years", "where") if key in sample})


def _prepared(panel: Panel, study: Study) -> Panel:
    """Clean the panel's earnings for estimation, by the study's sample rules and first stage.

    These are the rules that remain once the sample is selected. In order, as in
    docs/reference/command-line.md, they are: dropping the edges of spells, top codes, deflation,
    weights for attrition, taking changes, trimming of earnings, the first-stage regression,
    trimming of residuals, and `min_waves` (the fewest waves that a person must have).
    """
    sample, stage = study["sample"], study["first_stage"]
    trimming = _options_of("trim", sample, "a share to trim. Add trim, such as 0.01")
    coding = _options_of("top_codes", sample, 'a rule. Add top_codes, as "impute" or "drop"')
    if "drop_edges" in sample:
        panel = panel.drop_edges(sample["drop_edges"])
    if "top_codes" in sample:
        panel = panel.top_codes(sample["top_codes"], **coding)
    if "price_index" in sample:
        index = sample["price_index"]
        panel = panel.deflate(index if isinstance(index, dict) else study.path(index))
    if formula := sample.get("weight_for_attrition"):
        panel = panel.weight_for_attrition("1" if formula is True else formula)
    if "in_changes" in sample:
        panel = panel.changes(sample["in_changes"])
    trims_residuals = trimming.get("on") == "residuals"
    if "trim" in sample and not trims_residuals:
        panel = panel.trim(sample["trim"], **trimming)
    if stage or (trims_residuals and store_of(panel).roles.residual is None):
        panel = panel.residualize(**stage)
    if trims_residuals:
        panel = panel.trim(sample["trim"], **trimming)
    return panel.select(min_waves=sample.get("min_waves"))


def _require_min_count_met(moments: SampleMoments, min_count: object) -> None:
    """Raise an error if saved moments may rest on fewer people than the user now allows.

    `min_count` is the fewest people allowed behind a moment. Moments that were computed with a
    smaller one must be computed again.
    """
    if require_whole("min_count", min_count, 1) > moments.design.min_count:
        raise EarndynError(
            f"These moments were taken with min_count={moments.design.min_count}. Leave min_count "
            "out, or take the moments again from the panel."
        )


def _read_choosing_rows(read: Callable[..., Panel], where: str | None) -> Panel:
    """Read a panel. If it has duplicates, try whether the sample's condition `where` removes them.

    A user who writes --where 'job == 1' means it to choose among a person's rows in a year.
    """
    try:
        return read()
    except DuplicatesError as error:
        if where is not None:
            with suppress(EarndynError):
                return read(where=where)
        raise EarndynError(f"{error} {_AS_KEYS}") from error


def _read(study: Study, executor: Any, where: str | None) -> Panel | SampleMoments:
    """Read the study's data as a panel, saved moments or published moments, before any rule.

    `where` is the condition that all of the study's samples share, if there is one.
    """
    data = study["data"]
    del data["file"]
    paths = study.data_paths
    if len(paths) == 1 and is_archive(paths[0]):
        moments = load(paths[0])
        if isinstance(moments, SampleMoments) and "min_count" in data:
            _require_min_count_met(moments, data.pop("min_count"))
        if (
            not isinstance(moments, SampleMoments)
            or data
            or study["assign"]
            or study["sample"]
            or study["first_stage"]
        ):
            raise EarndynError(
                f"{paths[0].name} is a saved result. Only saved moments can be fitted, and with no "
                "columns, sample rules or formula."
            )
        return moments
    if "published" in study.sections:
        return published_moments(study, data)
    if "id" not in data:
        raise EarndynError(
            'Name the column that identifies people: --id NAME, or id = "NAME" under [data]. For a '
            "table of moments, add --published."
        )
    scratch = study["compute"].get("scratch")
    scratch = {"false": False, "true": True}.get(str(scratch).lower(), scratch)
    scratch = scratch if isinstance(scratch, bool | None) else study.path(scratch)
    read = partial(read_panel, paths, executor=executor, scratch=scratch, **data)
    return _read_choosing_rows(read, None if "where" in data else where)


@contextmanager
def _without_needless_warnings(studies: Sequence[Study]) -> Iterator[None]:
    """Silence warnings about problems in the raw data that every study's cleaning will mend.

    These are the warnings of top-coded earnings, and of a mean that a first-stage regression will
    remove.
    """
    each = [study.for_outcome(name) for study in studies for name in ("", *study.outcomes)]
    mended = {
        TOP_CODE_WARNING: all("top_codes" in study["sample"] for study in each),
        CEILING_WARNING: all(isinstance(s["sample"].get("top_codes_at"), str) for s in each),
        MEAN_WARNING: all(study["first_stage"] for study in each),
    }
    with warnings.catch_warnings():
        for words in filter(mended.get, mended):
            warnings.filterwarnings("ignore", f".*{words}", EarndynWarning)
        yield


def _sample(whole: Panel, study: Study) -> Panel | Groups[Panel]:
    """Apply all of the study's sample rules to the whole panel, within each group if it has any."""
    panel = _each_outcome(_selected, whole, study)
    if "groups" not in study["sample"]:
        return _each_outcome(_prepared, panel, study)
    groups = split_by(panel, study["sample"]["groups"])
    panels = for_each(groups, lambda group, _: _each_outcome(_prepared, group, study))
    return Groups(panels, groups.labels, panels)


def load_samples(studies: Sequence[Study], executor: Any = None) -> list[Data]:
    """Read the data once, and return the prepared sample of each study, in order.

    The studies may differ only in their sample rules and first stage. Each distinct sample is made
    once.
    """
    distinct = {study.sample_key: study for study in studies}
    with _without_needless_warnings(studies):
        # Saved moments allow no sample rules. Reading with the study that has the most rules makes
        # sure that any are refused.
        fullest = max(studies, key=lambda study: len(study.sample_key))
        conditions = {str(study["sample"].get("where", "")) for study in studies}
        whole = _read(fullest, executor, conditions.pop() or None if len(conditions) == 1 else None)
        if not isinstance(whole, Panel):
            return [whole] * len(studies)
        if len(distinct) > 1 and store_of(whole).disclosure.is_active:
            raise EarndynError(
                "The models have different samples, so a few people's earnings could follow by "
                "subtraction. With min_count, give all the models one sample, which may have "
                "groups."
            )
        whole = whole.assign(**studies[0]["assign"])
        samples = {key: _sample(whole, study) for key, study in distinct.items()}
    return [samples[study.sample_key] for study in studies]
