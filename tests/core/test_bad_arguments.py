"""Nothing that Python can pass crashes the core.

Real calls are recorded, then repeated with one argument spoilt at a time. Each must return or
raise. Under `make sanitize`, any stray read or write ends the process.
"""

import numpy as np
import pytest

import earndyn as ed
from earndyn import _core
from earndyn.estimators.likelihood.kalman import KalmanLikelihood
from earndyn.results.model_result import model_estimates_of
from tests.helpers import RIP, RIP_TRUTH, allowing

pytestmark = pytest.mark.core
ENTRY_POINTS = [
    name
    for name, item in vars(_core._module).items()
    if callable(item)
    and not hasattr(item, "__members__")
    and name not in ("Step", "CellMoments", "default_threads", "has_openmp")
]
REFUSALS = (ValueError, TypeError, RuntimeError, MemoryError)


def everything():
    frame = ed.simulate(
        RIP, RIP_TRUTH, people=120, years=range(1990, 1995), ages=(20, 24), missing=0.1
    ).to_frame()
    panel = ed.Panel(
        frame.assign(w=1 + frame["id"] % 2, firm=frame["id"] // 2),
        id="id",
        age="age",
        log_earnings="residual",
        weight="w",
    )
    panel = panel.top_codes("impute", at=0.3).trim(0.02)
    panel = panel.select(min_waves=2, years=(1990, 1993))
    panel = panel.residualize("age", correct_shrinkage=True)
    fit = ed.fit(panel, RIP, ed.Design(order=3), starts=1)
    ed.overidentification_test(fit, reps=1)
    ed.bootstrap(
        ed.fit(panel, RIP, ed.Design(differences=1), weights="diagonal", starts=1), 1, seed=1
    ).frequencies(0)
    plain = ed.Panel(frame, id="id", age="age", residual="residual")
    ed.bootstrap(ed.fit(panel, RIP, weights="efficient", starts=1), 1, seed=1)
    ed.bootstrap(ed.fit_likelihood(panel, RIP), 1, seed=1)
    KalmanLikelihood.of(plain, RIP, 1).unit_contributions(model_estimates_of(fit).point[:4] + 0.1)
    for sampler in ("gibbs", "metropolis"):
        ed.sample_posterior(
            plain, RIP, sampler=sampler, chains=1, draws=8, thin=1, mixture=1 + (sampler == "gibbs")
        )
    model = ed.presets.lochner_shin(ma=1, knots=2, risk_degree=1, personal="var")
    ed.sample_posterior(plain, model, chains=1, draws=8, warmup=0, thin=1, mixture=2)
    longer = ed.simulate(RIP, RIP_TRUTH, people=101, years=range(1990, 1993))
    ed.fit_nonlinear(longer, seed=1, reps=0, max_iterations=40, knots=3, degree=2)
    ed.distribution_moments(ed.simulate(ed.presets.gkos(), people=200), floor=1.5, reps=0)


@pytest.fixture(scope="module")
@allowing(ed.ConvergenceWarning, ed.DataWarning, ed.IdentificationWarning, ed.SpecificationWarning)
def calls():
    recorded = {}

    def recording(name, real):
        def call(*arguments, **keywords):
            recorded.setdefault(name, []).append((arguments, keywords))
            return real(*arguments, **keywords)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ENTRY_POINTS:
            patch.setattr(_core, name, recording(name, getattr(_core, name)))
        everything()
    return recorded


def spoilings(value, random):
    yield None
    if isinstance(value, np.ndarray):
        yield from (
            value[:0],
            value[:-1],
            value[::-1],
            np.concatenate([value, value]),
            value[None],
            value.ravel()[:1].reshape(()) if value.size else value,
        )
        odd = (
            [np.nan, np.inf, -1.0, 0.0, 1e300]
            if value.dtype.kind == "f"
            else [-1, -2, 0, 1, 7, 255, 2**31 - 1, -(2**31)]
        )
        for number in odd if value.size else ():
            changed = value.astype(float if value.dtype.kind == "f" else np.int64)
            yield np.full_like(changed, number)
            changed.flat[random.integers(value.size)] = number
            yield changed
    elif isinstance(value, tuple | list):
        yield value[:-1]
        for i, item in enumerate(value):
            yield from (
                (*value[:i], other, *value[i + 1 :])
                for other in spoilings(item, random)
                if not (isinstance(other, int) and 1000 < other < 2**40)
            )
    elif isinstance(value, float):
        yield from (np.nan, np.inf, -1.0, 0.0)
    elif isinstance(value, int | np.integer):
        yield from (-1, 0, int(value) + 1, int(value) - 1, 2**31 - 1, 2**62)


def ignore(*arguments):
    pass


def first_call(calls, name):
    return calls[name][0][0]


def use(name, made, calls):
    """An object that was accepted must also be safe to use."""
    layout, values, weights = first_call(calls, "moment_sums")[:3]
    if name == "SlotGrid":
        made.describe(3)
        use("Layout", _core.Layout(made, *calls["Layout"][0][0][1:]), calls)
    elif name == "Layout":
        _core.moment_sums(made, values, weights, 3, 2)
    elif name == "Projection":
        _core.contribution_outer(layout, values, weights, made, [], 2)
    elif name == "Tape":
        use("Evaluator", _core.Evaluator(made, first_call(calls, "Evaluator")[1]), calls)
    elif name == "Evaluator":
        pull = made.linearise(first_call(calls, "minimise")[6][0])
        (
            made.values_at_each(first_call(calls, "minimise")[6]),
            made.values(first_call(calls, "minimise")[6][0]),
            made.curvature(pull),
            made.normal_matrix(pull),
            made.sparse_jacobian(),
            made.transposed_times(pull[:-1]),
        )
    elif name == "TailRows":
        ((people, earnings, _, steps),), *rest = first_call(calls, "Resampler")
        use("Resampler", _core.Resampler([(people, earnings, made, steps)], *rest), calls)
    elif name == "Resampler":
        _core.DistanceRefit(**calls["DistanceRefit"][0][1]).run(made, True, 1, [0, 1], 2, ignore)
    elif name == "DistanceRefit":
        for arguments, _ in calls["Resampler"][:2]:
            made.run(_core.Resampler(*arguments), False, 1, [0, 1], 2, ignore)
    elif name == "LikelihoodRefit":
        resampler = _core.Resampler(*calls["Resampler"][-1][0])
        made.run(resampler, 1.0, 1e4 * np.eye(4), 1, [0, 1], 2, ignore)
    elif name == "NormalTheory":
        made.of_sums(layout, values, weights)
    elif name == "Likelihood":
        made.value(np.full(4, 0.3), None, True, 2), made.smooth(np.full(4, 0.3), np.arange(3), 2)
    elif name == "SievePeople":
        use("SieveChain", _core.SieveChain(made, *first_call(calls, "SieveChain")[1:]), calls)
    elif name == "SieveChain":
        made.set_metric(np.eye(len(made.point())))
        made.move(2, 1, 0.1, True, 1, 2), made.rescale_traits(), made.traits()
        made.reshape(made.point(), 2)
        numbers, people = made.state()
        made.resume((numbers, people * np.float32("nan")), 2), made.move(1, 1, 0.0, False, 1, 2)
    elif name == "StochasticEm":
        start = first_call(calls, "law_quantiles")[1]
        for is_linear in (False, True):
            (
                made.run(start, 0, 2, 1, is_linear, 1, 2),
                made.run(start * np.nan, 10, 1, 1, False, 1, 2),
            )
        made.resume(made.state() * np.float32("nan")), made.run(start, 10, 1, 1, False, 1, 2)
    elif name == "DistributionSums":
        earnings = first_call(calls, "simulate_earnings")[3]
        ones, years = np.ones(earnings.shape[1]), np.arange(earnings.shape[1]) - 5
        for odd in (1, 0, -1, np.nan, np.inf):
            (
                made.of(np.where(earnings > 20, odd, earnings), ones, years),
                made.of(earnings, ones * odd, years),
            )
    elif name == "Prior":
        made.log_density(first_call(calls, "gibbs")[8][0])
    elif isinstance(made, _core.Step):
        rows = layout, values, weights, values
        made.apply(rows, 2)
        if name == "TrimTails":
            n_groups = first_call(calls, name)[1]
            made.histogram(rows), made.values_in_bins(rows, np.full(2 * n_groups, 1024))
            made.drop_beyond(rows, np.zeros(n_groups), np.ones(n_groups))
        if name == "Regress":
            systems = made.normal_equations(rows)
            made.subtract(rows, systems[:, -1].reshape(-1, systems.shape[1] - 1))


# The second DistanceRefit has efficient weights, and so a first step.
@pytest.mark.parametrize(
    ("name", "number"), [*((name, 0) for name in ENTRY_POINTS), ("DistanceRefit", 1)]
)
def test_spoilt_arguments_are_refused_or_harmless(calls, name, number):
    (arguments, keywords), random, refused = calls[name][number], np.random.default_rng(0), 0
    places = [*enumerate(arguments), *keywords.items()]
    for place, value in places:
        for spoilt in spoilings(value, random):
            changed = dict(places) | {place: spoilt}
            try:
                made = getattr(_core, name)(
                    *(changed.pop(i) for i in range(len(arguments))), **changed
                )
                use(name, made, calls)
            except REFUSALS:
                refused += 1
    assert refused > 0
