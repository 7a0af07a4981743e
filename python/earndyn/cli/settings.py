"""Turning parsed flags into the settings of a study. A repeated flag adds up, or is refused."""

import argparse
import re
from typing import Any

from earndyn.cli.flags import MODEL
from earndyn.cli.study import Settings
from earndyn.data.intake.codes import EVERY_COLUMN
from earndyn.support.errors import EarndynError


def _pairs_as_dict(flag: str, pairs: list[tuple[str, Any]]) -> Settings:
    """Return a flag's (name, value) pairs as a dict, and refuse a name with conflicting values."""
    table: Settings = {}
    for name, value in pairs:
        name = name.replace("-", "_") if flag in ("set", "select") else name
        if table.setdefault(name, value) != value:
            raise EarndynError(f"--{flag} gives {name} twice, with different values. Give it once.")
    return table


def _dict_or_list(flag: str, items: list[Any]) -> Any:
    """Return a flag's items as a dict if all are (name, value) pairs, or as a list if none is."""
    pairs = [item for item in items if isinstance(item, tuple)]
    if pairs and len(pairs) < len(items):
        raise EarndynError(f"--{flag} takes NAME=VALUE for all its items, or for none.")
    return _pairs_as_dict(flag, pairs) if pairs else items


def _missing_codes(items: list[str]) -> Any:
    """Parse the items of --missing, such as "-1,-2" or "educ=97-99", into codes by column.

    Codes with no column go under `EVERY_COLUMN`, and a range adds each code within it.
    """
    codes: dict[str, list[Any]] = {}
    for item in items:
        name, _, listed = item.rpartition("=")
        parts = [part.strip() for part in listed.strip().strip("[]").split(",") if part.strip()]
        for part in [part for part in parts if re.fullmatch(r"\d{1,4}-\d{1,4}", part)]:
            low, high = map(int, part.split("-"))
            parts += map(str, range(low, high + 1))
        codes.setdefault(name.strip() or EVERY_COLUMN, []).extend(p.strip("'\"") for p in parts)
    return codes


def _named_outcomes(data: Settings) -> Settings:
    """Parse several outcomes, as in "income=y,consumption=c", into columns by role and outcome.

    The dict is empty unless there are at least two and all are named, since a lone column may have
    an equals sign in its name.
    """
    roles = [role for role in ("earnings", "log_earnings", "residual") if role in data]
    pairs = {role: [part.partition("=") for part in data[role].split(",")] for role in roles}
    every = [pair for listed in pairs.values() for pair in listed]
    if len(every) < 2 or not all(equals for _, equals, _ in every):
        return {}
    return {
        role: _pairs_as_dict(role, [(name.strip(), column.strip()) for name, _, column in listed])
        for role, listed in pairs.items()
    }


def _merge_repeated_flags(data: Settings, sample: Settings) -> None:
    """Convert, in place, the lists that repeated flags give into the values that a study takes.

    For example, several --where conditions are joined by "and".
    """
    data |= _named_outcomes(data)
    for key in data.keys() & {"file", "id", "cluster", "strata"}:
        values = data[key] if key == "file" else list(dict.fromkeys(data[key]))
        data[key] = values if len(values) > 1 else values[0]
    if "missing" in data:
        data["missing"] = _missing_codes(data["missing"])
    for key in data.keys() & {"waves", "fixed_width", "columns"}:
        data[key] = _dict_or_list(key.replace("_", "-"), data[key])
    if "top_codes_at" in sample:
        codes = _dict_or_list("top-codes-at", sample["top_codes_at"])
        sample["top_codes_at"] = codes[0] if isinstance(codes, list) and len(codes) == 1 else codes
    for section in (each for each in (data, sample) if "where" in each):
        first, *others = conditions = section["where"]
        # A comment ends with its line.
        closed = (f"({text}\n)" if "#" in text else f"({text})" for text in conditions)
        section["where"] = " and ".join(closed) if others else first


def settings_from(arguments: argparse.Namespace, with_model: bool) -> Settings:
    """Return the parsed flags as a study's settings, by section as in a study file.

    With `with_model`, they include the one model that the flags describe.
    """
    settings: Settings = {}
    for dest, value in vars(arguments).items():
        section, colon, key = dest.partition(":")
        if colon:
            settings.setdefault(section, {})[key] = value
    _merge_repeated_flags(settings["data"], settings.get("sample", {}))
    if "assign" in settings:
        settings["assign"] = _pairs_as_dict("assign", settings["assign"]["columns"])
    if with_model:
        model = _model_settings(settings.pop(MODEL, {}))
        if "mixture" in model:  # Only a posterior has one.
            model.setdefault("estimator", "gibbs")
        if (
            "design" in settings
            and model.get("estimator", "minimum-distance").replace("_", "-") != "minimum-distance"
        ):
            raise EarndynError(
                "A design is for minimum distance: the likelihood uses every row. Choose ages "
                "with --ages."
            )
        settings["models"] = {model.get("preset", "lochner-shin"): model}
    return settings


def _model_settings(flags: Settings) -> Settings:
    """Return the model's flags as the keys of a [models.NAME] table of a study file."""
    if "start" in flags and "starts" in flags:
        raise EarndynError("Give either --starts or --start, not both.")
    model = {
        key: _pairs_as_dict(key.removesuffix("s"), value)
        if isinstance(value, list) and key not in ("mixture", "restrict")
        else value
        for key, value in flags.items()
    }
    if "start" in model:
        model["starts"] = model.pop("start")
    keywords = model.pop("set", {})
    if "recessions" in keywords and not isinstance(keywords["recessions"], list):
        keywords["recessions"] = [keywords["recessions"]]
    if "select" in model:
        model["select"] = {
            key: v if isinstance(v, list) else [v] for key, v in model["select"].items()
        }
    return model | keywords
