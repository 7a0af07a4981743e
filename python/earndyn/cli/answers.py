"""The sections of a study that put a fitted model to use, such as [counterfactual]."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from earndyn.projections.answer import Answer
from earndyn.projections.counterfactual import counterfactual
from earndyn.projections.exports import FORMATS
from earndyn.projections.forecast import forecast
from earndyn.projections.income import income_process
from earndyn.projections.lifetime import lifetime_inequality
from earndyn.support.errors import EarndynError, require_choice, require_range, require_type

_FUNCTIONS: dict[str, Callable[..., Answer]] = {
    each.__name__: each for each in (counterfactual, forecast, lifetime_inequality, income_process)
}
_OF_THE_STUDY = ("model", "formats")
# The keys of each section: the function's own keywords, and the model that it uses.
ANSWERS = {
    name: [*list(inspect.signature(function).parameters)[1:], "model"]
    for name, function in _FUNCTIONS.items()
}
ANSWERS["income_process"].append("formats")


def require_answerable(settings: Mapping[str, Any], models: Mapping[str, Any]) -> None:
    """Refuse, before any fit, sections that name no model of the study or lack what they need."""
    for name in ANSWERS.keys() & settings.keys():
        if not models:
            raise EarndynError(f"[{name}] needs a model. Add one, as [models.NAME].")
        require_choice(f"model, in [{name}],", model_of(settings[name], models), models)
    if "forecast" in settings:
        require_range("years, in [forecast],", settings["forecast"].get("years"))
    formats = formats_of(settings.get("income_process", {}))
    require_type("formats", formats, list, 'List them, as in ["mat", "csv"].')
    for kind in formats:
        require_choice("A format", kind, FORMATS)


def model_of(section: Mapping[str, Any], models: Mapping[str, Any]) -> Any:
    """Return the name of the model that a section uses, which by default is the study's first."""
    return section.get("model", next(iter(models)))


def formats_of(section: Mapping[str, Any]) -> Any:
    """Return the formats in which the section [income_process] asks for its files."""
    return section.get("formats", ["mat"])


def _by_parameter(table: Any) -> Any:
    """Undo TOML's reading of skill.price = 1970 as a table within a table."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_nested = isinstance(value, dict) and not all(map(str.isdecimal, value))
        flat |= {f"{key}.{what}": v for what, v in value.items()} if is_nested else {key: value}
    return flat


def answer_to(name: str, section: Mapping[str, Any], result: Any) -> Answer:
    """Compute what the section `name` asks of one result."""
    options = {key: _by_parameter(v) for key, v in section.items() if key not in _OF_THE_STUDY}
    if name == "forecast":  # As elsewhere in a study, two years are a range.
        options["years"] = range(options["years"][0], options["years"][1] + 1)
    if options.get("mean") is False:  # TOML has no None.
        options["mean"] = None
    return _FUNCTIONS[name](result, **options)
