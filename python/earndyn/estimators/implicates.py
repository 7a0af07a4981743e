"""Running an estimator that has no model on each implicate, and pooling the results."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from earndyn.data.panel import Panel, for_each_implicate, has_implicates
from earndyn.results.estimator_result import EstimatorResult, estimates_of
from earndyn.results.model_free import ModelFreeEstimates
from earndyn.support.checkpoints import with_own_checkpoint

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound=EstimatorResult)


def pools_implicates(
    estimator: Callable[Concatenate[Panel, Arguments], Made],
) -> Callable[Concatenate[Panel, Arguments], Made]:
    """Decorate an estimator with no model, so that it pools implicates by Rubin's rules."""

    @wraps(estimator)
    def pooling(panel: Panel, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        if not has_implicates(panel):
            return estimator(panel, *args, **kwargs)
        options: Any = (with_own_checkpoint(kwargs, str(label)) for label in panel.implicates)
        results = for_each_implicate(panel, lambda each: estimator(each, *args, **next(options)))
        first, *others = map(estimates_of, results)
        assert isinstance(first, ModelFreeEstimates)
        return type(results[0])(first.pooled_with(others, panel))

    return pooling
