"""Types of the compiled core. The headers in cpp/core document each computation in full."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, overload

from earndyn.support.arrays import Array, Floats, Ints

tier: str
MAX_FACTORS: int
TRIM_BINS: int
_module: Any
# Parameters, objective, iterations, and the number of a Status.
_Solution = tuple[Floats, float, int, int]
# Each row term has factors (or None for ones) and bundles by row, and loadings by bundle.
_Terms = list[tuple[Floats | None, Ints, Floats]]
# A layout, survey weights (empty for none), and each person's unit.
_People = tuple[Layout, Floats, Ints]
# Takes the numbers, estimates and statuses of replicates that have finished.
_Record = Callable[[list[int], Floats, list[int]], None]
# A layout, log earnings before any step, weights, and the values so far.
_Rows = tuple[Layout, Floats, Floats | None, Floats]
# Warm-up, draws, thinning, seed, and the step before which to pause.
_Plan = tuple[int, int, int, int, int]
# The step, the generator's state, the point with what was adapted, and the mixture labels.
_ChainState = tuple[int, int, Floats, Array]

def default_threads() -> int:
    """Return OpenMP's default thread count, or one without OpenMP or in a forked process."""

def has_openmp() -> bool:
    """Return whether the core was compiled with OpenMP."""

def lend_blas(routines: object | None, set_threads: object | None, /) -> None:
    """Let the core call SciPy's BLAS through these capsules, or stop that if given None."""

# The function that a tape's node applies to the sum of its terms.
class Transform:
    SUM: ClassVar[Transform]
    EXP: ClassVar[Transform]
    POWER: ClassVar[Transform]
    LOG: ClassVar[Transform]
    def __int__(self) -> int: ...

# How a search for the estimates ended.
class Status:
    CONVERGED: ClassVar[Status]
    ITERATION_LIMIT: ClassVar[Status]
    NOT_FINITE: ClassVar[Status]
    SINGULAR_WEIGHTS: ClassVar[Status]
    LOST_PARAMETER: ClassVar[Status]
    def __int__(self) -> int: ...

# How a replicate weights its moments. EFFICIENT means normal-theory weights.
class Weighting:
    COUNT: ClassVar[Weighting]
    GIVEN: ClassVar[Weighting]
    DIAGONAL: ClassVar[Weighting]
    OPTIMAL: ClassVar[Weighting]
    EFFICIENT: ClassVar[Weighting]
    def __int__(self) -> int: ...

# The family of one parameter's prior.
class Family:
    NORMAL: ClassVar[Family]
    HALF_NORMAL: ClassVar[Family]
    INVERSE_GAMMA: ClassVar[Family]
    UNIFORM: ClassVar[Family]
    def __int__(self) -> int: ...

# The numbering of slots. A slot is a cohort with two or three of its waves.
class SlotGrid:
    def __init__(self, first_wave: Ints, width: Ints, /) -> None: ...
    def describe(self, order: int, /) -> Ints:
        """Return a column for each slot: its cohort and three waves, the last -1 for a pair."""

# The structure of a panel whose rows are sorted by cohort, person and wave.
class Layout:
    def __init__(
        self, grid: SlotGrid, cohort_start: Ints, row_start: Ints, wave: Ints, /
    ) -> None: ...

def moment_sums(
    layout: Layout, values: Floats, weights: Floats | None, order: int, threads: int, /
) -> tuple[Floats, Floats]:
    """Return each slot's weighted sum of products, and the total weight of its people."""

# A sparse matrix of cells by columns, onto which moment contributions are projected.
class Projection:
    def __init__(
        self,
        order: int,
        slot_cell: Ints,
        centre: Floats,
        n_columns: int,
        row_start: Ints,
        column: Ints,
        value: Floats,
        /,
    ) -> None: ...

def contribution_outer(
    layout: Layout,
    values: Floats,
    weights: Floats | None,
    projection: Projection,
    terms: _Terms,
    threads: int,
    /,
) -> Floats:
    """Return the sum over people of the outer product of their weighted contributions."""

def contribution_squares(
    layout: Layout,
    values: Floats,
    weights: Floats | None,
    projection: Projection,
    terms: _Terms,
    threads: int,
    /,
) -> Floats:
    """Return the sum over people of their squared weighted contributions, by column."""

def contribution_totals(
    layout: Layout,
    values: Floats,
    weights: Floats | None,
    projection: Projection,
    terms: _Terms,
    unit: Ints,
    n_units: int,
    threads: int,
    /,
) -> Floats:
    """Return the weighted contributions summed within each person or cluster: units by columns."""

def contribution_gradients(
    layout: Layout,
    values: Floats,
    weights: Floats | None,
    projection: Projection,
    terms: _Terms,
    bundle: Ints,
    n_bundles: int,
    threads: int,
    /,
) -> Floats:
    """Return the total contribution's derivative in a shift of each bundle's values."""

# A compiled list of nodes, each a function of a sum of products of earlier nodes.
class Tape:
    def __init__(
        self,
        n_parameters: int,
        n_shares: int,
        transform: Ints,
        exponent: Floats,
        node: Ints,
        scale: Floats,
        factors: Ints,
        first: Ints,
        last: Ints,
        outputs: Ints,
        /,
    ) -> None: ...

# A tape's outputs for one age mix, and their Jacobian J at the point last given to `linearise`.
class Evaluator:
    def __init__(self, tape: Tape, shares: Floats, /) -> None: ...
    def values(self, parameters: Floats, /) -> Floats:
        """Return the outputs at `parameters`, and leave the last linearisation as it is."""
    def values_at_each(self, points: Floats, /) -> Floats:
        """Return a row of outputs for each row of parameters in `points`."""
    def linearise(self, parameters: Floats, /) -> Floats:
        """Return the outputs at `parameters`, and compute their derivatives there."""
    def jacobian(self) -> Floats:
        """Return J as a dense matrix of outputs by parameters."""
    def sparse_jacobian(self) -> tuple[Floats, Ints, Ints]:
        """Return J in compressed sparse row form: values, columns and row starts."""
    def transposed_times(self, weights: Floats, /) -> Floats:
        """Return J' weights."""
    def normal_matrix(self, weights: Floats, /) -> Floats:
        """Return J' diag(weights) J."""
    def curvature(self, weights: Floats, /) -> Floats:
        """Return the sum over outputs of the output's weight times its Hessian."""

def minimise(
    tape: Tape,
    shares: Floats,
    targets: Floats,
    weights: Floats,
    lower: Floats,
    upper: Floats,
    starts: Floats,
    tolerance: float,
    max_iterations: int,
    threads: int,
    /,
) -> list[_Solution]:
    """Minimise the weighted distance from the target moments, from each row of `starts`.

    `lower` and `upper` have a row for each start, and `targets` has one row or one for each start.
    `weights` is the weight matrix or its diagonal.
    """

# A sample rule or first-stage regression that a bootstrap replicate can redo.
class Step:
    def apply(self, rows: _Rows, threads: int, /) -> Floats:
        """Return a copy of the values after this step, with NaN for dropped rows."""

# The step that drops a fixed list of rows.
class DropRows(Step):
    def __init__(self, n_rows: int, rows: Ints, /) -> None: ...

# The step that drops people who have values in fewer than `fewest` waves.
class RequireWaves(Step):
    def __init__(self, n_rows: int, fewest: int, /) -> None: ...

# The step that drops up to `share` of each group's weight from each tail.
class TrimTails(Step):
    def __init__(self, group: Ints, n_groups: int, share: float, on_earnings: bool, /) -> None: ...
    def histogram(self, rows: _Rows, /) -> Floats:
        """Return rows of (group * TRIM_BINS + bin, total weight) for the non-empty bins."""
    def values_in_bins(self, rows: _Rows, bins: Ints, /) -> Floats:
        """Return rows of (tail, value, weight) for the observations in the bin `bins[tail]`.

        A tail is numbered 2 * group + side, where side 0 is the lower one.
        """
    def drop_beyond(self, rows: _Rows, lowest: Floats, highest: Floats, /) -> Floats:
        """Return the values with NaN for rows beyond their group's trimming thresholds."""

# The step that multiplies each value by the factor of its group.
class ScaleRows(Step):
    def __init__(self, group: Ints, factors: Floats, /) -> None: ...

# The step that replaces the values by residuals of log earnings, group by group.
class Regress(Step):
    @overload
    def __init__(
        self,
        bundle: Ints,
        bundle_group: Ints,
        n_groups: int,
        bundle_row: Ints,
        n_columns: int,
        starts: Ints,
        columns: Ints,
        values: Floats,
        /,
    ) -> None: ...
    @overload
    def __init__(
        self,
        bundle: Ints,
        bundle_group: Ints,
        n_groups: int,
        bundle_row: Ints,
        regressors: Floats,
        /,
    ) -> None: ...
    def normal_equations(self, rows: _Rows, /) -> Floats:
        """Return each group's normal equations [X'WX, X'Wy], one below the other."""
    def subtract(self, rows: _Rows, coefficients: Floats, /) -> Floats:
        """Return the residuals of log earnings, given a row of coefficients for each group."""

# The people or clusters of a sample, and the way in which a replicate draws them.
class Units:
    def __init__(self, keys: Array, poisson: bool, stratum: Ints, /) -> None: ...
    def draw(self, seed: int, replicate: int, /) -> Floats:
        """Return how often each person or cluster is drawn in one bootstrap replicate."""

# The rows in the Pareto tails of imputed top codes, which each replicate fits again.
class TailRows:
    def __init__(
        self, row: Ints, person: Ints, move: Floats, share: Floats, draw: Floats, /
    ) -> None: ...

# A sample in memory, with the steps that each bootstrap replicate redoes.
class Resampler:
    def __init__(
        self,
        outcomes: Sequence[tuple[_People, Floats, TailRows, Sequence[Step]]],
        people: _People,
        origin: Ints,
        earlier: Ints,
        units: Units,
        /,
    ) -> None: ...

# The covariance that the cells' sums would have if earnings were normal.
class NormalTheory:
    is_usable: bool
    def __init__(
        self, grid: SlotGrid, slot_cell: Ints, n_cells: int, by_slot: Floats, /
    ) -> None: ...
    def of_sums(self, layout: Layout, values: Floats, squares: Floats | None, /) -> Floats:
        """Return the covariance matrix of the cells' sums, given each person's squared weight."""

# A replicate's sample moments by cell. An empty or too small cell has weight zero.
class CellMoments:
    moments: Floats
    weights: Floats
    slot_cell: Ints

# A minimum-distance fit that can be repeated on bootstrap replicates.
class DistanceRefit:
    def __init__(
        self,
        *,
        grid: SlotGrid,
        order: int,
        entry_slot: Ints,
        entry_cohort: Ints,
        cell_start: Ints,
        min_count: float,
        tape: Tape,
        lower: Floats,
        upper: Floats,
        idle: Floats,
        starts: Floats,
        needed: Ints,
        tolerance: float,
        max_iterations: int,
        weighting: int,
        given: Floats,
        first_step: tuple[Floats, Tape, Ints] | None,
    ) -> None: ...
    def run(
        self,
        resampler: Resampler,
        clustered: bool,
        seed: int,
        numbers: Ints,
        threads: int,
        record: _Record,
        /,
    ) -> None:
        """Draw and fit the numbered replicates, and pass them to `record` as they finish."""
    def cell_moments(self, products: Floats, weights: Floats, counts: Floats, /) -> CellMoments:
        """Pool sums by slot into the cells' sample moments."""
    def first_step(self, cells: CellMoments, /) -> Floats:
        """Fit with count weights, and return the model's covariances by pair slot."""
    def refit(self, cells: CellMoments, moment_covariance: Floats, /) -> tuple[Floats, int]:
        """Return the estimates for a replicate's moments, and the number of their Status."""

# A maximum-likelihood fit that can be repeated on bootstrap replicates.
class LikelihoodRefit:
    def __init__(
        self,
        layout: Layout,
        states: Tape,
        n_states: int,
        n_processes: int,
        n_years: int,
        wave_year: Ints,
        covariances: Tape,
        lower: Floats,
        upper: Floats,
        start: Floats,
        tolerance: float,
        max_iterations: int,
        /,
    ) -> None: ...
    def hessian(
        self, values: Floats, weights: Floats | None, steps: Floats, threads: int, /
    ) -> Floats:
        """Return the Hessian of minus the log-likelihood at the start, by forward differences."""
    def refit(
        self, values: Floats, weights: Floats | None, hessian: Floats, /
    ) -> tuple[Floats, int]:
        """Return the estimates for these values and weights, and the number of their Status."""
    def run(
        self,
        resampler: Resampler,
        mean_weight: float,
        hessian: Floats,
        seed: int,
        numbers: Ints,
        threads: int,
        record: _Record,
        /,
    ) -> None:
        """Draw and fit the numbered replicates, and pass them to `record` as they finish."""

# The Gaussian log-likelihood of a panel, computed by the Kalman filter.
class Likelihood:
    def __init__(
        self,
        layout: Layout,
        values: Floats,
        tape: Tape,
        n_states: int,
        n_processes: int,
        n_years: int,
        wave_year: Ints,
        /,
    ) -> None: ...
    def value(
        self, parameters: Floats, weights: Floats | None, with_score: bool, threads: int, /
    ) -> tuple[float, Floats]:
        """Return the log-likelihood and, if asked, its derivative in each slot's covariance."""
    def person_scores(
        self, parameters: Floats, weights: Floats | None, slots: Projection, threads: int, /
    ) -> Floats:
        """Return each person's weighted score, given the slots' derivatives in `slots`."""
    def smooth(
        self, parameters: Floats, component_of_state: Ints, threads: int, /
    ) -> tuple[Ints, Ints, Floats, Floats]:
        """Return people, waves, and each component's smoothed means and variances, by row."""

# A prior for each parameter, truncated to bounds and to cones on covariances.
class Prior:
    def __init__(
        self, family: Ints, settings: Floats, lower: Floats, upper: Floats, cones: Floats, /
    ) -> None: ...
    def log_density(self, parameters: Floats, /) -> float:
        """Return the log prior density, up to a constant, in the samplers' coordinates."""

# The panel in blocks of eight people, with the dimensions of the sieve's model.
class SievePeople:
    def __init__(
        self,
        layout: Layout,
        values: Floats,
        wave_year: Ints,
        entry_year: Ints,
        n_years: int,
        skill_normals: int,
        degree: int,
        knots: Floats,
        risk_degree: int,
        n_lags: int,
        n_traits: int,
        persistent: tuple[int, bool, bool, bool],
        transitory: tuple[int, bool, bool, bool],
        has_loadings: bool,
    ) -> None: ...

# One Markov chain of the sieve, over the parameters and people's traits and labels.
class SieveChain:
    def __init__(
        self, people: SievePeople, tape: Tape, start: Floats, seed: int, threads: int, /
    ) -> None: ...
    def move(
        self,
        turns: int,
        memory: int,
        learning: float,
        settling: bool,
        parameter_steps: int,
        threads: int,
        /,
    ) -> tuple[float, float]:
        """Run `turns` rounds of Hamiltonian steps in the parameters and then in the traits.

        Return the mean capped error in energy of the parameters' steps and of the people's.
        """
    def reshape(self, point: Floats, threads: int, /) -> float:
        """Propose another persistent mixture with new labels; return the log acceptance ratio."""
    def reshape_changes(self, point: Floats, threads: int, /) -> Floats:
        """Return each person's part of the log acceptance ratio of `reshape`, without moving."""
    def rescale_traits(self) -> None:
        """Rescale each trait's steps by its estimated curvature."""
    def set_point(self, point: Floats, threads: int, /) -> None:
        """Move the parameters to `point`."""
    def density_at(self, point: Floats, threads: int, /) -> tuple[float, Floats]:
        """Return the log density and its gradient at `point`, given the traits and labels."""
    def traits(self) -> Floats:
        """Return each person's skill, and their shock size and rho in both shock processes."""
    def scale_step(self, factor: float, /) -> None:
        """Multiply the parameters' step size by `factor`, up to a cap."""
    def set_metric(self, root: Floats, /) -> None:
        """Scale the parameters' steps, taking root @ root.T as their conditional covariance."""
    def point(self) -> Floats:
        """Return a copy of the current parameters."""
    def state(self) -> tuple[Floats, Floats]:
        """Return all that later moves depend on, for `resume`."""
    def resume(self, state: tuple[Floats, Floats], threads: int, /) -> None:
        """Restore a state that `state` returned."""

def metropolis(
    likelihood: Likelihood,
    prior: Prior,
    starts: Floats,
    spread: Floats,
    plan: _Plan,
    states: list[_ChainState],
    threads: int,
    /,
) -> list[tuple[Floats, _ChainState]]:
    """Run a Metropolis-Hastings chain from each start; return its new draws and its state."""

def gibbs(
    layout: Layout,
    values: Floats,
    wave_year: Ints,
    entry_year: Ints,
    n_years: int,
    tape: Tape,
    normals: tuple[int, int],
    prior: Prior,
    starts: Floats,
    plan: _Plan,
    states: list[_ChainState],
    threads: int,
    /,
) -> list[tuple[Floats, _ChainState]]:
    """Run a Gibbs chain from each start; return its new draws and its state."""

QUANTILE_BOUND: float
EM_BATCH: int

def law_quantiles(
    sizes: tuple[int, int, int],
    parameters: Floats,
    law: int,
    pasts: Floats,
    ages: Floats,
    ranks: Floats,
    /,
) -> Floats:
    """Return quantiles of the transition (law 0), the entry (1) or the noise (2) at these ranks."""

class StochasticEm:
    def __init__(
        self,
        sizes: tuple[int, int, int],
        starts: Ints,
        values: Floats,
        first_ages: Floats,
        age_step: float,
        weights: Floats,
        /,
    ) -> None:
        """Hold people's standardised earnings, with a draw of their persistent components."""
    def run(
        self,
        parameters: Floats,
        first: int,
        count: int,
        sweeps: int,
        is_linear: bool,
        seed: int,
        threads: int,
        /,
    ) -> Floats:
        """Run `count` iterations from the numbered one, and return the parameters after each."""
    def state(self) -> Floats:
        """Return the current draws, for `resume`."""
    def resume(self, state: Floats, /) -> None:
        """Restore the draws that `state` returned."""

def simulate_earnings(
    parameters: Sequence[float], traits: Floats, draws: Floats, earnings: Floats
) -> None:
    """Fill `earnings`, which is ages by people, from the process with nonemployment."""

class DistributionSums:
    def __init__(
        self,
        n_ages: int,
        n_years: int,
        floor: float,
        change_pools: Sequence[tuple[int, int]],
        impulse_pools: Sequence[tuple[int, int]],
        cuts: Sequence[Sequence[float]],
        profile_ages: Sequence[int],
        groupings: Sequence[int],
        /,
    ) -> None:
        """Prepare to compute these moments of the earnings distribution."""
    def of(self, earnings: Floats, weights: Floats, first_years: Ints, /) -> tuple[Floats, Floats]:
        """Return the moments of ages by people of earnings, and the person-years behind each."""
