"""Reading and checking every input of a run, so that no mistake waits until after the fit."""

import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import jax
import numpy as np

from jaxcyl.arrays import Key
from jaxcyl.data.columns import Columns
from jaxcyl.data.observations import Observations
from jaxcyl.data.table import Table
from jaxcyl.errors import InputError
from jaxcyl.models.contract import Fit, Problem, Simulated
from jaxcyl.workflow.config import Config, DataSection
from jaxcyl.workflow.folder import check_output
from jaxcyl.workflow.folds import assign_folds
from jaxcyl.workflow.result import Result, load
from jaxcyl.workflow.tables import read_table

_STREAMS = ("simulate", "fit", "validate", "predict")
_MAX_DRAW_LINES = 50_000_000


def random_key(config: Config, stream: str) -> Key:
    """Each step has its own stream, so adding validation or prediction leaves the fit as it is."""
    return jax.random.fold_in(jax.random.key(config.seed), _STREAMS.index(stream))


@dataclass(frozen=True)
class Job:
    config: Config
    overwrite: bool
    source: Problem | Result
    """What to fit, or the saved result to predict from."""
    started: float
    simulated: Simulated | None = None
    folds: np.ndarray | None = None
    new_sites: Table | None = None
    fit_warnings: list[str] = field(default_factory=list)
    site_warnings: list[str] = field(default_factory=list)

    @classmethod
    def plan(cls, config: Config, overwrite: bool, placeholders: bool = False) -> Self:
        """Only simulation compiles anything, and with `placeholders` made-up responses stand in for it."""
        started = time.perf_counter()
        if config.output is not None:
            sources = [config.predict.path, *((config.data.path, config.data.stations) if config.data else ())]
            check_output(config.output, overwrite, [source for source in sources if isinstance(source, Path)])
        if config.load is not None:
            saved = _load_for(config, config.load)
            return cls(config, overwrite, saved, started)._with_new_sites(saved.fit, saved.fit.columns)

        assert config.data is not None
        if config.simulate is not None and not placeholders:
            cls.plan(config, overwrite, placeholders=True)
        simulated = None
        if config.simulate is not None:
            kind = config.kind
            simulated = (
                kind.placeholder(config.simulate)
                if placeholders
                else kind.simulate(random_key(config, "simulate"), config.simulate)
            )
        table = Table(simulated.table, "the simulated table") if simulated else _read_data(config.data)
        problem = config.kind.prepare(Observations.from_table(table, config.data.columns), config.model)
        job = cls(config, overwrite, problem, started, simulated, fit_warnings=list(problem.warnings))
        return job._with_folds(problem)._with_new_sites(problem, config.data.columns)

    def _with_folds(self, problem: Problem) -> Self:
        if self.config.validate.folds is None:
            return self
        folds, warnings = assign_folds(problem.observations, self.config.validate.folds, self.config.seed)
        problem.check_training_rows(len(folds) - np.unique(folds, return_counts=True)[1].max(), "validate.folds")
        if not self.config.validate.refit:
            warnings.append(
                "validate.refit is false: every fold keeps the dependence parameters of the full fit, "
                "which saw the held-out rows, so the scores flatter a little."
            )
        return replace(self, folds=folds, fit_warnings=self.fit_warnings + warnings)

    def _with_new_sites(self, model: Problem | Fit, columns: Columns) -> Self:
        predict, warnings = self.config.predict, []
        if predict.grid is not None:
            sites = Table(model.grid(predict.grid), "the grid")
            places = (*columns.coordinates.values(), columns.time, columns.site)
            if covariates := [name for name in sites.frame if name not in places]:
                warnings.append(
                    f"The grid's covariates ({', '.join(covariates)}) are interpolated from the sites, and its "
                    "intervals take them as known. Use predict.path where you have the real values."
                )
        elif predict.path is not None:
            sites = read_table(predict.path, "predict.path", columns.missing)
        else:
            return self
        model.check_sites(Observations.sites_only(sites, columns))
        stored = getattr(self.config.sampler, "stored_draws", None)
        if self.config.load is None and stored is not None and predict.draws > stored:
            raise InputError(f"predict.draws: the fit will hold {stored} draws. Ask for fewer, or raise sampler.draws.")
        if predict.draws * len(sites.frame) > _MAX_DRAW_LINES:
            raise InputError(f"predict.draws: draws times sites may be at most {_MAX_DRAW_LINES:,}. Ask for fewer.")
        return replace(self, new_sites=sites, site_warnings=warnings)


def _read_data(data: DataSection) -> Table:
    if data.path is None:
        raise InputError("data.path is missing. Give the table's path, or add `simulate: {}` to draw data.")
    table = read_table(data.path, "data.path", data.missing)
    if data.stations is not None and data.site is not None:
        table = table.join(read_table(data.stations, "data.stations", data.missing), data.site)
    return table


def _load_for(config: Config, folder: Path) -> Result:
    if config.predict.path is None and config.predict.grid is None:
        raise InputError("load predicts from a saved result. Add predict.path or predict.grid.")
    if config.validate.folds is not None:
        raise InputError("validate.folds needs new fits, but load uses a saved one. Set one of them to null.")
    saved = load(folder)
    if config.model is not None:
        fitted = saved.config["model"]
        for key, value in config.model.model_dump(mode="json").items():
            if key in config.model.model_fields_set and fitted.get(key, value) != value:
                raise InputError(
                    f"model.{key} is {value!r}, but the result in {folder} was fitted with {fitted[key]!r}. "
                    "Remove the setting, or remove load to fit anew."
                )
    return saved
