"""Nonlinear persistence among men in the PSID, from 1970 to 2008."""

from pathlib import Path

import earndyn as ed
from bench.replications.page import Pictures, Section, Table

_SHOWN = ["persistence", "persistence_by_shock", "check", "responses"]


def section(panel: ed.Panel, folder: Path) -> Section:
    """Fit the observed and the latent surface, with periods of two years as in the paper."""
    observed = ed.quantile_autoregression(panel, step=2)
    latent = ed.fit_nonlinear(panel, seed=1, step=2)
    ed.write_report({"Observed earnings": observed, "The persistent component": latent}, folder)
    main = ed.table({"Observed": observed, "Latent": latent}).to_frame()
    cells = {
        name: main[name].apply(
            lambda row: f"{row['estimate']:.2f} ({row['std_error']:.2f})", axis=1
        )
        for name in ("Observed", "Latent")
    }
    table = main[[]].droplevel(1, axis=1).assign(**cells).replace("nan (nan)", "").reset_index()
    return Section(
        "Arellano, Blundell and Bonhomme (2017): nonlinear persistence",
        "The paper studies the earnings of 792 couples from 1998 to 2008. This is its model on "
        "Lochner and Shin's sample of men, in every other year from 1970 to 2008. So it shows "
        "whether the paper's pattern holds more widely, and is no replication of its numbers.",
        [
            f"Observed earnings: {observed.verdict.conclusions[0]}",
            *(latent.verdict.warnings or latent.verdict.conclusions),
        ],
        [Table("nonlinear_persistence", "The main estimates, with standard errors", table)],
        [
            Pictures(
                "The persistent component",
                "In the paper, persistence is lowest after a good shock to a low earner, and after "
                "a bad shock to a high earner.",
                {f"nonlinear_{name}": ed.figure(latent, name) for name in _SHOWN},
            )
        ],
        {"earndyn's report on these fits": f"{folder.name}/report.html"},
    )
