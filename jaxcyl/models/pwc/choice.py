"""Rival copulas and dependence formulas over one set of margins, and their ranking."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from jaxcyl.inference.chains import Samples
from jaxcyl.inference.criteria import waic_terms
from jaxcyl.models.pwc.groups import Groups, Margins
from jaxcyl.models.pwc.layout import Layout
from jaxcyl.models.pwc.posterior import SAMPLE
from jaxcyl.models.pwc.residuals import Residuals
from jaxcyl.models.pwc.settings import CRITERIA, Candidate
from jaxcyl.models.pwc.stage_two import StageTwo

_TRACED = ("log_xi2", "lp", "acceptance_rate")
_SCORES = ("log_score", "energy_score", "crps_cylindrical", "angular_separation", "rmse")


@dataclass(frozen=True)
class Choice:
    """Every candidate's draws and criteria, with what rebuilding its fit takes. `group` is saved in fit.nc."""

    layout: Layout
    group: xr.Dataset

    @classmethod
    def of(cls, layout: Layout, margins: Margins, stage_two: StageTwo, samples: Sequence[Samples | None]) -> Self:
        lines, terms = [], []
        for candidate, own in zip(layout.settings.candidates, samples, strict=True):
            own_layout = layout.of_candidate(candidate)
            posterior, _, pointwise = margins.with_copula(own_layout, own, stage_two.pointwise(own_layout, own))
            lines.append(pointwise.attrs | {"kendall_tau": float(np.mean(posterior.get("kendall_tau", 0.0)))})
            terms.append(-2 * np.subtract(*waic_terms(np.concatenate(pointwise["observations"].values))))
        table = pd.DataFrame(lines)
        differences = np.array(terms) - terms[int(np.argmin(table.waic))]
        table["waic_difference_se"] = np.sqrt(differences.shape[1]) * differences.std(axis=1, ddof=1)
        table["converged"] = [int(own is None or own.converged) for own in samples]
        table["sweeps"] = [own.sweeps if own else 0 for own in samples]
        at_sites = stage_two.residuals._asdict() | {"paired": stage_two.paired.astype(np.int8)}
        variables = {name: ("candidate", column.to_numpy()) for name, column in table.items()}
        group = xr.Dataset(
            variables
            | _stacked(samples, margins.posterior)
            | {f"residual_{name}": ("site", column) for name, column in at_sites.items()}
            | {"margins_at_mean": ("row", margins.pointwise[-1])},
            attrs={"margins_converged": margins.sample_stats.attrs["converged"]},
        )
        choice = cls(layout, group)
        vars(choice)["_stage_two"] = stage_two
        return choice

    @property
    def by(self) -> str:
        """What ranks the candidates: WAIC stands in for a score until there are scores."""
        asked = getattr(self.layout.settings.choice, "by", "waic")
        return asked if asked in self.group else "waic"

    def best(self, by: str | None = None) -> Candidate:
        return self.layout.settings.candidates[np.argsort(self.group[by or self.by].values, kind="stable")[0]]

    @property
    def selected(self) -> dict[str, str]:
        return {by: self.best(by).name for by in (*CRITERIA, self.by)}

    def ranking(self) -> pd.DataFrame:
        table = pd.DataFrame(self.layout.settings.candidates).rename(columns={"name": "candidate"})
        for name in ("dic", "p_dic", "waic", "p_waic", "waic_difference_se", *_SCORES, "kendall_tau"):
            if name in self.group:
                table[name] = self.group[name].values
        table["converged"] = self.group["converged"].values.astype(bool)
        return table.sort_values(self.by, kind="stable", ignore_index=True)

    def with_scores(self, scores: pd.DataFrame) -> Self:
        scores = scores.loc[[candidate.name for candidate in self.layout.settings.candidates]]
        return replace(
            self, group=self.group.assign({name: ("candidate", scores[name].to_numpy()) for name in _SCORES})
        )

    def samples(self, candidate: Candidate) -> Samples | None:
        if candidate.copula == "independence":
            return None
        own = self.group.isel(candidate=self.layout.settings.candidates.index(candidate))
        trace = {name: own[name].values for name in _TRACED if own[name].notnull().any()}
        trace["position"] = own["position"].dropna("column", how="all").values
        return Samples(trace, int(own["sweeps"]), bool(own["converged"]))

    def margins_of(self, fitted: Layout, groups: Groups) -> Margins:
        """What is left of a candidate's fit without its copula."""
        train = np.isin(fitted.rows, groups.log_likelihood["row"])
        log_copula = self._stage_two.pointwise(fitted, self.samples(self.candidate_of(fitted)))[:, train]
        pointwise = (
            np.concatenate(groups.log_likelihood["observations"].values) - log_copula[: max(1, len(log_copula) - 1)]
        )
        posterior, stats = (
            group[[name for name in group if str(name).startswith(fitted.margins)]] for group in groups[:2]
        )
        attributes = {name: value for name, value in stats.attrs.items() if name != "dependence_sweeps"}
        stats = xr.Dataset(stats.data_vars, groups.sample_stats.coords, attributes)
        stats.attrs["converged"] = self.group.attrs["margins_converged"]
        return Margins(posterior, stats, np.vstack([pointwise, self.group["margins_at_mean"]]), train)

    def candidate_of(self, fitted: Layout) -> Candidate:
        own = fitted.settings
        return next(each for each in own.candidates if own.of_candidate(each) == own)

    def build(self, candidate: Candidate, margins: Margins) -> tuple[Layout, Groups]:
        layout, samples = self.layout.of_candidate(candidate), self.samples(candidate)
        return layout, margins.with_copula(layout, samples, self._stage_two.pointwise(layout, samples))

    @cached_property
    def _stage_two(self) -> StageTwo:
        residuals = Residuals(*(self.group[f"residual_{name}"].values for name in Residuals._fields))
        return StageTwo(residuals, self.group["residual_paired"].values.astype(bool))


def _stacked(samples: Sequence[Samples | None], posterior: xr.Dataset) -> dict[str, tuple]:
    """The candidates' traces side by side, with NaN for what one lacks."""
    shape = len(samples), posterior.sizes["chain"], posterior.sizes["draw"]
    columns = max(own.trace["position"].shape[2] for own in samples if own)
    position, others = np.full((*shape, columns), np.nan), {name: np.full(shape, np.nan) for name in _TRACED}
    for index, own in enumerate(samples):
        if own:
            position[index, ..., : own.trace["position"].shape[2]] = own.trace["position"]
            for name in others.keys() & own.trace.keys():
                others[name][index] = own.trace[name]
    dims = ("candidate", *SAMPLE)
    return {"position": ((*dims, "column"), position)} | {name: (dims, draws) for name, draws in others.items()}
