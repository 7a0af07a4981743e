"""What the rest of the package needs to know of an estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from earndyn.results.estimates import Estimates
from earndyn.results.estimator_result import EstimatorResult
from earndyn.results.hypothesis import HypothesisTest


class StudyEntry(NamedTuple):
    """How a study file runs an estimator: the `keys` that it accepts, and the function to `run`.

    A section that `is_fit` is treated as a model is: its result is saved, bootstrapped if the study
    asks for that, and can be named by [income_process].
    """

    keys: Sequence[str]
    run: Callable[..., Any]
    is_fit: bool = False


@dataclass(frozen=True)
class Estimator:
    """An estimator's entry in the registry. Only `estimates` and `result` are needed.

    Attributes
    ----------
    estimates, result : type
        The class that holds what the estimator finds, and the class that users see.
    compare : callable, optional
        Tests a restricted fit against a general one, given the estimates of both.
    for_models : mapping
        By the name that a study's model gives as its `estimator`. Each is called as
        run(data, preset, **options), and returns a result or a `Selection`.
    sections : mapping
        By the name of a study's section that needs no model. Each is run(panel, **options).
    """

    estimates: type[Estimates]
    result: type[EstimatorResult]
    compare: Callable[[Any, Any], HypothesisTest] | None = None
    for_models: Mapping[str, StudyEntry] = field(default_factory=dict)
    sections: Mapping[str, StudyEntry] = field(default_factory=dict)
