"""Models as plain data. Only the package's own classes can be named, so loading runs no code."""

import dataclasses
from typing import Any

from earndyn.model.components.arma import ARMA
from earndyn.model.components.profile import Profile
from earndyn.model.components.random_walk import RandomWalk
from earndyn.model.components.scaled import Scaled
from earndyn.model.components.semiparametric import Semiparametric
from earndyn.model.components.skill import Skill
from earndyn.model.model import Model
from earndyn.model.schedules import ages, years
from earndyn.model.schedules.schedule import Product
from earndyn.support.errors import EarndynError

_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        ARMA, Profile, RandomWalk, Scaled, Semiparametric, Skill, Product, ages.AgeKink, ages.ByAge,
        ages.ByCohort, ages.CohortSpline, ages.ExpAge, years.ByRegime, years.ByYear, years.Constant,
        years.YearSpline,
    )
}  # fmt: skip


def _plain(item: Any) -> Any:
    if isinstance(item, tuple):
        return tuple(map(_plain, item))
    if not dataclasses.is_dataclass(item):
        return item
    name = type(item).__name__
    if _CLASSES.get(name) is not type(item):
        raise EarndynError(
            f"A model with a {name} of your own cannot be saved. Save the fit's tables instead."
        )
    return {
        "class": name,
        "fields": {f.name: _plain(getattr(item, f.name)) for f in dataclasses.fields(item)},
    }


def _built(item: Any) -> Any:
    if isinstance(item, list | tuple):
        return list(map(_built, item))
    if not isinstance(item, dict):
        return item
    return _CLASSES[item["class"]](
        **{name: _built(value) for name, value in item["fields"].items()}
    )


def write_model(model: Model) -> dict[str, Any]:
    return {
        "entry_age": model.entry_age,
        "components": {n: _plain(c) for n, c in model.components.items()},
    }


def read_model(content: dict[str, Any]) -> Model:
    return Model(
        entry_age=content["entry_age"], **{n: _built(c) for n, c in content["components"].items()}
    )
