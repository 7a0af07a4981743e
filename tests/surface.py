"""The public surface as plain data. `python -m tests.surface` writes it to surface.json."""

import dataclasses
import inspect
import json
import re
from pathlib import Path

import earndyn as ed
from earndyn.cli import main, study

PINNED = Path(__file__).with_name("surface.json")
# Only the package makes these, so their constructors are no part of the surface.
RETURNED = {
    "Bootstrap", "Description", "Groups", "FirstStage", "Fit", "HypothesisTest", "LikelihoodFit",
    "Counterfactual", "Forecast", "IncomeProcess", "LifetimeInequality",
    "MarkovChain", "Posterior", "Prior", "SampleMoments", "Selection", "Table", "Verdict",
    "ClosedForms", "VarianceDynamics", "Attrition", "DistributionMoments", "NonlinearFit",
    "Process", "QuantileAutoregression", "SimulatedFit",
}  # fmt: skip
# What components and schedules answer to the engine.
ENGINE = {
    "base_among", "basis", "bind", "binds_first", "declare", "shocks", "skill_power", "weights",
    "with_free_start", "can_be_mixture", "convention", "discretised", "drawn", "employed_and_logs",
    "in_levels",
}  # fmt: skip


def public_objects():
    """Every function, class, method and property by its name. A dataclass's field is None."""
    found = {f"presets.{name}": getattr(ed.presets, name) for name in ed.presets.__all__}
    for name in ed.__all__:
        item = getattr(ed, name)
        if callable(item):
            found[name] = item
        if inspect.isclass(item) and not issubclass(item, Exception):
            members = {member: getattr(item, member) for member in dir(item)}
            if dataclasses.is_dataclass(item):
                members |= dict.fromkeys(field.name for field in dataclasses.fields(item))
            found |= {
                f"{name}.{member}": value
                for member, value in members.items()
                if member[0] != "_" and member not in ENGINE
            }
    return found


def arguments(name, item):
    if not callable(item) or name in RETURNED or name.endswith(("Error", "Warning")):
        return []
    return [p for p in inspect.signature(item).parameters.values() if p.name != "self"]


def surface():
    found = {
        name: str(inspect.Signature([p.replace(annotation=p.empty) for p in arguments(name, item)]))
        for name, item in public_objects().items()
    }
    found = {name: re.sub(r" at 0x\w+", "", text) for name, text in found.items()}
    (commands,) = main._parser()._subparsers._group_actions
    for command, parser in commands.choices.items():
        found[f"earndyn {command}"] = " ".join(sorted(parser._option_string_actions))
    for section, keys in (study.SECTIONS | study.ESTIMATORS).items():
        found[f"study [{section}]"] = " ".join(sorted(keys))
    return dict(sorted(found.items()))


if __name__ == "__main__":
    PINNED.write_text(json.dumps(surface(), indent=1) + "\n")
