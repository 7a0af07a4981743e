"""A model: a sum of named components."""

from collections.abc import Mapping
from types import MappingProxyType

from earndyn._errors import EarndynError, require_type, require_whole
from earndyn._limits import MAX_AGE
from earndyn.model.component import Component

_RESERVED = ("total", "data", "year")


class Model:
    """Independent components, named by their keywords. Shocks come from `entry_age` on."""

    def __init__(self, *, entry_age: int = 20, **components: Component | None) -> None:
        self._entry_age = require_whole("entry_age", entry_age, 0, MAX_AGE)
        self._components = {name: part for name, part in components.items() if part is not None}
        if not self._components:
            raise EarndynError(
                "A model needs a component, as in Model(permanent=RandomWalk(), transitory=ARMA())."
            )
        for name, component in self._components.items():
            require_type(
                f"The component {name!r}",
                component,
                Component,
                "Use Skill, Profile, RandomWalk, ARMA or Semiparametric.",
            )
            if name in _RESERVED or not name.isidentifier():
                raise EarndynError(
                    f"{name!r} cannot name a component. Use one word, other than "
                    f"{', '.join(_RESERVED)}."
                )

    @property
    def entry_age(self) -> int:
        return self._entry_age

    @property
    def components(self) -> Mapping[str, Component]:
        return MappingProxyType(self._components)

    @property
    def order(self) -> int:
        """The order of moments that the model needs."""
        return max(component.order for component in self._components.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self._entry_age, frozenset(self._components.items())))

    def __repr__(self) -> str:
        parts = ", ".join(
            f"{name}={brief(component)}" for name, component in self._components.items()
        )
        return f"Model({parts}, entry_age={self._entry_age})"


def brief(item: object) -> str:
    """Like repr, without the fields that have their defaults."""
    fields = getattr(item, "__dataclass_fields__", None)
    if fields is None:
        return repr(item)
    changed = [
        f"{name}={brief(getattr(item, name))}"
        for name, own in fields.items()
        if getattr(item, name) != own.default
    ]
    return f"{type(item).__name__}({', '.join(changed)})"
