"""Lochner and Shin's five findings, as measurable statements, and their figures."""

from collections.abc import Mapping
from functools import partial
from math import inf

from matplotlib.figure import Figure

import earndyn as ed
from bench.replications.claims import Claim, claims_table, component_line, figure_line, tally
from bench.replications.lochner_shin_skewness import experiment_table
from bench.replications.page import Pictures, Section, Table
from bench.replications.studies import Progress
from earndyn.cli.runner import Run

PRICES = "(i) Skill prices rose and fell"
COHORTS = "(ii) Cohorts differ little"
TRANSITORY = "(iii) Transitory variance jumped"
PERMANENT = "(iv) Permanent variance rose"
SKEWNESS = "(v) Skewness"
# Where the paper says only "stable", a change counts as none if it is this small.
STABLE_VARIANCE = 0.03
STABLE_GAP = 0.05

# The paper's figure, what it shows there, and our model and figure names. No model means the data.
FIGURES = [
    (
        "2 and 3", "Quantiles of the residuals",
        "The 90-10 gap grows by over 0.5, two-thirds of it in 1980-85, and eases in 1985-95. The "
        "90-50 gap grows steadily by about 0.25, so the swings come from the lower half.",
        [(None, "residual_quantiles"), (None, "residual_gap_changes")],
    ),
    (
        "4", "Variances of each year's shocks",
        "Permanent shocks have small and noisy variances, which are zero in some years. Transitory "
        "shocks grow in the early 1980s. The variance of priced skill is in the next figure.",
        [("linear", "shock_variances")],
    ),
    (
        "5", "The variance by component, and the shares",
        "Skill starts low, has over 40% of the variance near 1980, and is back at its first level "
        "by the late 1990s. The transitory part is the largest until the mid-1990s, and the "
        "permanent part afterwards.",
        [("linear", "decomposition"), ("linear", "shares")],
    ),
    (
        "8", "The variance of skill by cohort",
        "The variance is between 0.10 and 0.15 for men born in 1925-55, and higher but imprecise "
        "for later cohorts. The decomposition is much like that of Figure 5.",
        [("cohorts", "skill_variance_by_cohort"), ("cohorts", "decomposition")],
    ),
    (
        "9", "The cubic model's skill distribution and decomposition",
        "Skill is nearly normal: 99% of the mixture has mean 0.013 and standard deviation 0.366. "
        "The decomposition is much like that of Figure 5.",
        [("cubic", "skill_density"), ("cubic", "decomposition")],
    ),
    (
        "10", "Pricing functions",
        "They are flat in the early 1970s, steepest in the early 1980s, and flatter again by the "
        "1990s. By the 2000s they are flat over the lower half of skill.",
        [("cubic", "pricing_functions")],
    ),
    (
        "11", "Quantiles of priced skill",
        "All gaps widen until about 1985 and then narrow. From the mid-1990s the 50-10 gap falls "
        "fast, while the 90-50 gap stays level.",
        [("cubic", "skill_quantiles"), ("cubic", "skill_gap_changes")],
    ),
    (
        "12", "Skewness by component",
        "The permanent part's skewness falls from near zero to about -2, with a one-year jump in "
        "the early 1980s. The transitory part's is mostly between -4 and -2. Our first figure "
        "is from the paper's estimator, and our second from the constrained cubic model.",
        [("cubic", "skewness"), ("constrained cubic", "skewness")],
    ),
    (
        "13", "Permanent variance by quantile of skill",
        "At the 10th percentile of skill it rises from under 0.03 in 1980 to nearly 0.20 in the "
        "mid-1990s. At the 90th it rises much less. The decomposition is like that of Figure 9.",
        [("cubic with risk", "permanent_risk"), ("cubic with risk", "decomposition")],
    ),
]  # fmt: skip


def _price_claims(fit: ed.Fit) -> list[Claim]:
    skill, share = component_line(fit, "skill"), component_line(fit, "skill", "share")
    peak = int(skill.values.idxmax())
    claim = partial(Claim, PRICES)
    return [
        claim("Priced skill peaks in the early 1980s", "Year of its highest variance",
              1980, 1985, peak, digits=0),
        claim("The variance of priced skill rises by over 0.10", "Peak year less 1970",
              0.10, inf, skill.mean(peak) - skill.mean(1970)),
        claim("Priced skill reaches over 40% of the total variance", "Share in the peak year",
              0.40, inf, share.mean(peak)),
        claim("Priced skill is back at its first level by the late 1990s", "1996-2000 less 1970",
              -STABLE_VARIANCE, STABLE_VARIANCE, skill.mean(1996, 2000) - skill.mean(1970)),
        claim("Priced skill is stable from then on", "2004-08 less 1996-2000",
              -STABLE_VARIANCE, STABLE_VARIANCE, skill.mean(2004, 2008) - skill.mean(1996, 2000)),
    ]  # fmt: skip


def _cohort_claims(fit: ed.Fit, baseline: ed.Fit) -> list[Claim]:
    by_cohort = figure_line(fit, "skill", "skill_variance_by_cohort")
    middle = by_cohort.values.loc[1925:1955]
    spread = by_cohort.mean(middle.idxmax()) - by_cohort.mean(middle.idxmin())
    moved = (fit.decomposition() - baseline.decomposition())["skill"].abs().mean()
    claim = partial(Claim, COHORTS)
    return [
        claim("The variance of skill differs by 0.05 among men born in 1925-55",
              "Highest less lowest", 0, 0.05, spread),
        claim("Cohort differences leave the decomposition as it was",
              "Mean absolute change in the variance of priced skill", 0, STABLE_VARIANCE, moved),
    ]  # fmt: skip


def _shock_claims(fit: ed.Fit) -> list[Claim]:
    transitory, permanent = component_line(fit, "transitory"), component_line(fit, "permanent")
    return [
        Claim(TRANSITORY, "The transitory variance rises by 0.05 to 0.10 in the early 1980s",
              "1982-86 less 1976-80", 0.05, 0.10,
              transitory.mean(1982, 1986) - transitory.mean(1976, 1980)),
        Claim(TRANSITORY, "The transitory variance then has no trend", "1996-2002 less 1985-90",
              -STABLE_VARIANCE, STABLE_VARIANCE,
              transitory.mean(1996, 2002) - transitory.mean(1985, 1990)),
        Claim(PERMANENT, "The permanent variance falls slightly in the 1970s", "1979 less 1970",
              -STABLE_VARIANCE, 0, permanent.mean(1979) - permanent.mean(1970)),
        Claim(PERMANENT, "The permanent variance then rises by 0.15 to 0.20", "2002 less 1980",
              0.15, 0.20, permanent.mean(2002) - permanent.mean(1980)),
    ]  # fmt: skip


def _residual_claims(description: ed.Description) -> list[Claim]:
    gaps = ed.figure_data(description, "residual_gap_changes").set_index(["gap", "year"])["value"]
    claim = partial(Claim, "Figure 3")
    return [
        claim("The 90-50 gap of residuals grows by about 0.25", "2008 less 1970",
              0.2, 0.3, gaps["90-50", 2008], digits=2),
        claim("The 90-10 gap jumps by about 0.3 in the early 1980s, mostly at the bottom",
              "1985 less 1980", 0.25, 0.4, gaps["90-10", 1985] - gaps["90-10", 1980], digits=2),
    ]  # fmt: skip


def _cubic_claims(cubic: ed.Fit, with_risk: ed.Fit) -> list[Claim]:
    """Return the statements that rest on third moments."""
    lower, upper = (figure_line(cubic, "skill", "skill_gaps", gap) for gap in ("50-10", "90-50"))
    low_skill, high_skill = (
        figure_line(with_risk, "permanent", "permanent_risk", line) for line in ("10%", "90%")
    )
    skewness = {
        component: component_line(cubic, component, "skewness").mean(1970, 2002)
        for component in ("skill", "permanent", "transitory")
    }
    return [
        Claim(PRICES, "After the mid-1990s, skill's lower half is compressed",
              "50-10 gap, 2004-08 less 1993-96",
              -inf, -STABLE_GAP, lower.mean(2004, 2008) - lower.mean(1993, 1996)),
        Claim(PRICES, "The upper half of skill is stable", "90-50 gap, 2004-08 less 1993-96",
              -STABLE_GAP, STABLE_GAP, upper.mean(2004, 2008) - upper.mean(1993, 1996)),
        Claim(PERMANENT, "The permanent variance rises most for men of low skill",
              "Rise in 1980-95 at the 10th percentile, less that at the 90th", 0, inf,
              (low_skill.mean(1995) - low_skill.mean(1980))
              - (high_skill.mean(1995) - high_skill.mean(1980))),
        Claim(SKEWNESS, "Priced skill is skewed to the right", "Mean skewness, 1970-2002",
              0, inf, skewness["skill"], digits=2),
        Claim(SKEWNESS, "The permanent part is skewed to the left", "Mean skewness, 1970-2002",
              -inf, 0, skewness["permanent"], digits=2),
        Claim(SKEWNESS, "The transitory part is skewed to the left", "Mean skewness, 1970-2002",
              -inf, 0, skewness["transitory"], digits=2),
        Claim(SKEWNESS, "The transitory part's skewness is -4 to -2", "Mean skewness, 1970-2002",
              -4, -2, skewness["transitory"], digits=2),
    ]  # fmt: skip


def _pictures(fits: Mapping[str, ed.Fit], description: ed.Description) -> list[Pictures]:
    sources = {None: description, **fits}
    return [
        Pictures(
            f"The paper's Figure{'s' if 'and' in number else ''} {number}: {title}",
            f"In the paper: {in_paper}",
            {
                f"lochner_shin_figure_{number.split()[0]}{letter}_{name}": ed.figure(
                    sources[model], name
                )
                for letter, (model, name) in zip("ab", figures)
            },
        )
        for number, title, in_paper, figures in FIGURES
    ]


def readme_figure(run: Run) -> Figure:
    """Draw the linear model's decomposition, with a title that names the data."""
    figure = ed.figure(run.results["linear"], "decomposition")
    figure.suptitle("Men aged 30-59 in the PSID: Lochner and Shin's model")
    return figure


def section(run: Run, report: str, progress: Progress) -> Section:
    """Compare the fits of lochner_shin_findings.toml with the paper's findings."""
    fits = run.results
    linear = fits["linear"]
    description = ed.describe(run.samples["linear"])
    skill = linear.decomposition()["skill"]
    claims = [*_price_claims(linear), *_cohort_claims(fits["cohorts"], linear)]
    claims += _shock_claims(linear)
    cubic = _cubic_claims(fits["cubic"], fits["cubic with risk"])
    constrained = _cubic_claims(fits["constrained cubic"], fits["constrained cubic with risk"])
    results = [
        f"The variance of priced skill is {skill[1970]:.3f} in 1970, is highest in "
        f"{skill.idxmax()} at {skill.max():.3f}, and is {skill[2000]:.3f} in 2000."
    ]
    results += [
        f"{topic}: {tally(claim.outcome for claim in claims + cubic if claim.topic == topic)}."
        for topic in (PRICES, COHORTS, TRANSITORY, PERMANENT, SKEWNESS)
    ]
    tables = [
        Table(
            "lochner_shin_findings_linear",
            "Statements that rest on the linear model",
            claims_table(claims),
            "A range of years stands for the mean over those years. Standard errors are by the "
            "delta method, and take the years and cohorts of peaks as known.",
        ),
        Table(
            "lochner_shin_findings_cubic",
            "Statements that rest on the cubic model, estimated as in the paper",
            claims_table(cubic),
            f"earndyn's verdict on the cubic fit is {fits['cubic'].verdict.level}. The model has "
            "many local minima, and these standard errors describe only the lowest that was found.",
        ),
        Table(
            "lochner_shin_findings_constrained",
            "The same statements, from a cubic model with constraints",
            claims_table(constrained),
            "Here the skill distribution has a plausible shape, each pricing function rises with "
            "skill, and each kind of shock has one skewness.",
        ),
        Table(
            "lochner_shin_findings_residuals",
            "Statements about the residuals themselves, which need no model",
            claims_table(_residual_claims(description)),
        ),
        experiment_table(run, progress),
    ]
    return Section(
        "Lochner and Shin (2014): the five findings",
        "Each finding is split into statements that can be measured. A statement reproduces if our "
        "estimate lies in the range that the paper gives. The result is inconclusive if only our "
        "95% interval reaches that range. Where the paper gives words and no numbers, the range is "
        f"our reading: stable means a change of at most {STABLE_VARIANCE} in a variance, or "
        f"{STABLE_GAP} in a gap between quantiles.",
        results,
        tables,
        _pictures(fits, description),
        {"earndyn's report on these fits": report},
    )
