"""Bias and coverage of the two-stage fit on simulated data, for both kinds of residual.

.venv/bin/python benchmarks/pwc_two_stage.py [REPLICATES]
"""

import sys
from collections.abc import Iterator

import jax
import pandas as pd

from jaxcyl import Observations
from jaxcyl.models import pwc

FAMILIES = ("gaussian", "clayton", "gumbel")
NODES = 250
FORMULAS = {"direction_mean": "z_beta", "value_mean": "z_beta", "range": "z_kappa", "dependence": "z_rho"}


def replicate(family: str, number: int) -> Iterator[dict[str, object]]:
    data_key, fit_key = jax.random.split(jax.random.key(1000 * FAMILIES.index(family) + number))
    table, truth = pwc.simulate(data_key, pwc.Simulation(sites=300, nodes=NODES, copula=family))
    rows = Observations.from_frame(table, x="x", y="y", direction="direction", value="value")
    for residuals in ("leave_one_out", "posterior_mean"):
        settings = pwc.Settings(copula=family, residuals=residuals, mesh={"nodes": NODES}, **FORMULAS)
        report = pwc.fit(
            fit_key, pwc.prepare(rows, settings), pwc.Sampler(chains=2, min_ess=100, max_rhat=1.05)
        ).report()
        for name, true in truth.items():
            line = report.parameters[name]
            covered = line["lower"] <= true <= line["upper"]
            yield {
                "family": family,
                "residuals": residuals,
                "parameter": name,
                "truth": true,
                "error": line["estimate"] - true,
                "covered": covered,
            }


def main(replicates: int = 15) -> None:
    jax.config.update("jax_enable_x64", True)
    lines = pd.DataFrame(
        line for family in FAMILIES for number in range(replicates) for line in replicate(family, number)
    )
    figures = {
        "truth": ("truth", "mean"),
        "bias": ("error", "mean"),
        "bias_se": ("error", "sem"),
        "coverage": ("covered", "mean"),
    }
    of_copula = lines.parameter.str.contains("dependence|kendall")
    print(lines[of_copula].groupby(["parameter", "family", "residuals"]).agg(**figures).round(3).to_string())
    print(
        lines[~of_copula & (lines.residuals == "leave_one_out")]
        .groupby("parameter")
        .agg(**figures)
        .round(3)
        .to_string()
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
