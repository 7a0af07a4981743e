"""A study: the settings of a whole analysis, from a TOML file or from command-line flags."""

import dataclasses
import inspect
import os
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from earndyn.cli.answers import ANSWERS, require_answerable
from earndyn.data.intake.columns import Roles
from earndyn.data.readers.encodings import marked_encoding
from earndyn.estimators import registry
from earndyn.model import presets
from earndyn.model.model import Model
from earndyn.moments.design import Design
from earndyn.reporting.tables.content import Uncertainty
from earndyn.results.estimator_result import ProcessResult
from earndyn.support.errors import (
    EarndynError,
    require_choice,
    require_type,
    require_whole,
    suggestion,
)

STUDY_VERSION = 1
Settings = dict[str, Any]
PRESETS: dict[str, Callable[..., Model]] = {
    name.replace("_", "-"): getattr(presets, name) for name in presets.__all__ if name != "gkos"
}
_DESIGN = [field.name for field in dataclasses.fields(Design)]
_REGISTERED = registry.ESTIMATORS.values()
MODEL_ESTIMATORS = {name: entry for each in _REGISTERED for name, entry in each.for_models.items()}
# The sections that run an estimator with no model.
_WITH_NO_MODEL = {name: entry for each in _REGISTERED for name, entry in each.sections.items()}
CHECKS = {name: entry for name, entry in _WITH_NO_MODEL.items() if not entry.is_fit}
FITS = {name: entry for name, entry in _WITH_NO_MODEL.items() if entry.is_fit}
SECTIONS: dict[str, Collection[str]] = {
    "data": [
        "file",
        *(f.name for f in dataclasses.fields(Roles)),
        "columns",
        "where",
        "collapse",
        "spell",
        "implicate",
        "missing",
        "waves",
        "year_shift",
        "differences",
        "min_count",
        "encoding",
        "delimiter",
        "decimal",
        "sheet",
        "names",
        "fixed_width",
    ],
    "sample": [
        "ages",
        "years",
        "where",
        "min_waves",
        "drop_edges",
        "top_codes",
        "top_codes_at",
        "top_codes_tail",
        "top_codes_seed",
        "price_index",
        "weight_for_attrition",
        "in_changes",
        "trim",
        "trim_on",
        "trim_by",
        "trim_age_groups",
        "groups",
    ],
    "first_stage": ["formula", "by", "correct_shrinkage"],
    "published": ["covariance", "counts", "by", "differences", "age_mix"],
    "design": _DESIGN,
    "bootstrap": ["reps", "seed", "minima", "resample", "checkpoint"],
    "describe": ["changes", "window", "imputed"],
    **{name: entry.keys for name, entry in _WITH_NO_MODEL.items()},
    **ANSWERS,
    "output": ["directory", "title", "descriptives", "since", "uncertainty"],
    "compute": ["threads", "scheduler", "scratch"],
}
_OF_PROCESSES = [
    name for each in _REGISTERED if issubclass(each.result, ProcessResult) for name in each.sections
]
_OF_A_SAMPLE = ("sample", "first_stage")
ESTIMATORS = {name: entry.keys for name, entry in MODEL_ESTIMATORS.items()}


def _require_known(settings: object, known: Collection[str], place: str) -> None:
    """Raise an error unless `settings` is a dict whose keys are all `known`.

    The message names the `place` in the study, and suggests the right section or spelling.
    """
    require_type(place, settings, dict, "It must be a table of keys and values.")
    for key in settings:  # type: ignore[attr-defined]
        if key not in known:
            home = [name for name, keys in SECTIONS.items() if key in keys]
            hint = f"It belongs in [{home[0]}]." if home else suggestion(key, known)
            raise EarndynError(f"Unknown key {key!r} in {place}. {hint}")


def _flattened(values: Any, prefix: str = "") -> Any:
    """Flatten nested dicts into one with dotted keys, and return any other value unchanged.

    This is needed because TOML reads persistent.rho = 1 as a table within a table.
    """
    if not isinstance(values, dict):
        return values
    flat: Settings = {}
    for key, value in values.items():
        flat |= (
            _flattened(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else {f"{prefix}{key}": value}
        )
    return flat


@dataclass(frozen=True)
class ModelPlan:
    """One model of a study: a preset with its `keywords`, and an estimator with its `options`."""

    preset: Callable[..., Model]
    keywords: Settings
    estimator: str
    options: Settings
    sections: Mapping[str, Settings]  # The model's own sample rules and first stage.

    @property
    def fits_moments(self) -> bool:
        """Return whether the estimator fits sample moments, as minimum distance does.

        Only such an estimator takes a design: the choice of which moments to fit.
        """
        return "design" in ESTIMATORS[self.estimator]

    @classmethod
    def of(cls, name: str, settings: Settings) -> "ModelPlan":
        """Check one model's settings in a study file, and return the plan for estimating it.

        The settings are those under [models.NAME]. The plan holds the model, its estimator, their
        options, and any sample rules and first stage of its own.
        """
        place = f"the model {name!r}"
        require_type(place, settings, dict, "Start each model with [models.NAME].")
        settings = dict(settings)
        sections = {section: settings.pop(section, {}) for section in _OF_A_SAMPLE}
        for section, section_settings in sections.items():
            _require_known(section_settings, SECTIONS[section], f"the {section} of {place}")
        preset, estimator = (
            str(settings.pop(*pair)).replace("_", "-")
            for pair in (("preset", name), ("estimator", "minimum-distance"))
        )
        require_choice("preset", preset, PRESETS)
        require_choice("estimator", estimator, ESTIMATORS)
        keywords = list(inspect.signature(PRESETS[preset]).parameters)
        for key in settings:
            if key not in ESTIMATORS[estimator] and any(
                key in entries for entries in ESTIMATORS.values()
            ):
                raise EarndynError(
                    f"{key!r} does not apply to the {estimator} estimator, in {place}. Leave it "
                    "out."
                )
        _require_known(
            settings, [*keywords, *ESTIMATORS[estimator], "preset", "estimator", *sections], place
        )
        _require_known(settings.get("design", {}), _DESIGN, f"the design of {place}")
        _require_known(settings.get("select", {}), keywords, f"select, in {place}")
        options = {
            key: _flattened(settings.pop(key)) for key in ESTIMATORS[estimator] if key in settings
        }
        PRESETS[preset](**settings)  # A wrong value fails now, before any data is read.
        return cls(PRESETS[preset], settings, estimator, options, sections)


@dataclass(frozen=True)
class Study:
    """The checked settings of an analysis. `study[section]` gives a copy of a section, or {}."""

    sections: Mapping[str, Settings]
    models: Mapping[str, ModelPlan]
    folder: Path  # Paths in the study are relative to it.
    outcomes: Mapping[str, Settings]  # Each outcome's own sample rules and first stage.

    @classmethod
    def of(cls, settings: Settings, folder: Path = Path()) -> "Study":
        """Check settings laid out as in a study file, and return them as a study.

        The paths in them are relative to `folder`.
        """
        _require_known(
            settings,
            ["version", "assign", "models", "outcomes", *SECTIONS],
            "the top level of the study",
        )
        if require_whole("version", settings.get("version", 1), 1) > STUDY_VERSION:
            raise EarndynError(
                f"The study has version {settings['version']}, and this earndyn reads up to "
                f"{STUDY_VERSION}. Upgrade earndyn."
            )
        for name, keys in SECTIONS.items():
            _require_known(settings.get(name, {}), keys, f"[{name}]")
        require_choice(
            "uncertainty",
            settings.get("output", {}).get("uncertainty", "auto"),
            get_args(Uncertainty),
        )
        if "file" not in settings.get("data", {}):
            raise EarndynError('The study names no data. Add file = "..." under [data].')
        require_type(
            "models", settings.get("models", {}), dict, "Start each model with [models.NAME]."
        )
        models = {
            name: ModelPlan.of(name, entries)
            for name, entries in settings.get("models", {}).items()
        }
        require_answerable(settings, models | {n: FITS[n] for n in _OF_PROCESSES if n in settings})
        if taken := sorted(models.keys() & (ANSWERS.keys() | FITS.keys()) & settings.keys()):
            raise EarndynError(
                f"A model and a section are both named {taken[0]}. Rename the model."
            )
        outcomes = settings.get("outcomes", {})
        require_type("outcomes", outcomes, dict, "Start each outcome with [outcomes.NAME].")
        for name, outcome_settings in outcomes.items():
            keys = [key for section in _OF_A_SAMPLE for key in SECTIONS[section] if key != "groups"]
            _require_known(outcome_settings, keys, f"the outcome {name!r}")
        example = 'Under [assign], write lines such as school = "person_max(educ)".'
        require_type("assign", settings.get("assign", {}), dict, example)
        sections = {name: settings[name] for name in ("assign", *SECTIONS) if name in settings}
        for name in (name for name in FITS if "fix" in sections.get(name, {})):
            sections[name] = sections[name] | {"fix": _flattened(sections[name]["fix"])}
        return cls(sections, models, folder, outcomes)

    def __getitem__(self, section: str) -> Settings:
        """Return a copy of the settings in one section of the study file, empty if it is absent."""
        return dict(self.sections.get(section, {}))

    @property
    def usable_fits(self) -> dict[str, None]:
        """The names that a section such as [income_process] can use: models, then processes."""
        return dict.fromkeys([*self.models, *(n for n in _OF_PROCESSES if n in self.sections)])

    def for_model(self, plan: ModelPlan) -> "Study":
        """Return the study's settings as they apply to the one model that `plan` describes.

        That model's own sample rules and first-stage regression override the general ones.
        """
        return self._overridden(plan.sections)

    def for_outcome(self, name: str) -> "Study":
        """Return the study's settings as they apply to one outcome, such as consumption.

        That outcome's own sample rules and first-stage regression override the general ones.
        """
        overrides = self.outcomes.get(name, {})
        return self._overridden(
            {
                part: {key: overrides[key] for key in SECTIONS[part] if key in overrides}
                for part in _OF_A_SAMPLE
            }
        )

    def _overridden(self, sections: Mapping[str, Settings]) -> "Study":
        """Return a copy of the study in which the keys in `sections` replace its own.

        A rule that is set to false is left out, and so are its options, such as trim_on.
        """
        merged = {}
        for name, overrides in sections.items():
            settings = self[name] | overrides
            off = [key for key, value in settings.items() if value is False]
            merged[name] = {
                key: value
                for key, value in settings.items()
                if not any(key == rule or key.startswith(f"{rule}_") for rule in off)
            }
        return dataclasses.replace(self, sections={**self.sections, **merged})

    @property
    def sample_key(self) -> str:
        """A string that is equal for studies with the same sample rules and first stage."""
        return repr([sorted(self[name].items()) for name in _OF_A_SAMPLE])

    def path(self, name: object) -> Path:
        """Check a path that the study gives, and return it joined to the study's folder."""
        require_type("A path", name, (str, Path), "Write it in quotes.")
        if "\0" in str(name):
            raise EarndynError(
                f"{name!r} is not a valid path. Put a Windows path in 'single quotes'."
            )
        return self.folder / os.path.expanduser(str(name))

    @property
    def data_paths(self) -> list[Path]:
        """The paths that the study gives for its data: files, patterns or a folder."""
        names = self["data"]["file"]
        return [self.path(name) for name in (names if isinstance(names, list) else [names])]


def read_study(path: Path) -> Study:
    """Read a TOML study file, check it, and return the study."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise EarndynError(
            f"Cannot read {path}: {error.strerror}. Draft a study with earndyn init FILE."
        ) from error
    try:
        text = content.decode(marked_encoding(content) or "utf-8")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise EarndynError(
            f"Line {line} of {path.name} is not UTF-8. Save the file with the UTF-8 encoding."
        ) from error
    try:
        settings = tomllib.loads("\n".join(text.rstrip("\x1a").splitlines()))
    except (ValueError, RecursionError) as error:
        raise EarndynError(
            f"{path.name} is not valid TOML: {error}. Text needs straight quotes, true and false "
            "are "
            "lower case, and a Windows path needs 'single quotes' or forward slashes."
        ) from error
    return Study.of(settings, path.parent)
