"""The settings of `pwc`. The priors' defaults are equation (9) of Labanca, Gottard and Klein."""

import math
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from jaxcyl import settings as base
from jaxcyl.data.formula import Formula
from jaxcyl.inference.chains import SamplerSettings
from jaxcyl.spatial.domain import MeshSettings

Family = Literal["independence", "gaussian", "clayton", "gumbel"]
Rotation = Literal[0, 90, 180, 270]
MAX_WINDING = 3


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] >= bounds[1]:
        raise ValueError(f"give [lower, upper] with lower < upper, not {list(bounds)}.")
    return bounds


Bounds = Annotated[tuple[float, float], AfterValidator(_ordered)]


class InverseGammaPrior(base.Settings):
    shape: float = Field(0.001, gt=0)
    scale: float = Field(0.001, gt=0)


class RangeEffectPrior(base.Settings):
    """The covariates move log κ by more than `bound`, at some site, with this probability."""

    bound: float = Field(3, gt=0)
    probability: float = Field(0.05, gt=0, lt=1)


class MarginPrior(base.Settings):
    intercept_mean: float | None = None
    """In the unit of the direction, or of log value. None is the data's own mean."""
    intercept_variance: float = Field(10, gt=0)
    slope_variance: InverseGammaPrior = InverseGammaPrior()
    nugget_variance: InverseGammaPrior = InverseGammaPrior()
    log_kappa: Bounds = (1, 6)
    range_effect: RangeEffectPrior = RangeEffectPrior()
    log_tau: Bounds


class DirectionPrior(MarginPrior):
    log_tau: Bounds = (-7 - math.log(2 * math.pi), 0)


class ValuePrior(MarginPrior):
    log_tau: Bounds = (-7 - math.log(3.45), 0)


class DependencePrior(base.Settings):
    intercept_mean: float = 0
    intercept_variance: float = Field(100, gt=0)
    slope_variance: InverseGammaPrior = InverseGammaPrior()
    slope_limit: float = Field(10, gt=0)


class Priors(base.Settings):
    direction: DirectionPrior = DirectionPrior()
    value: ValuePrior = ValuePrior()
    dependence: DependencePrior = DependencePrior()


class Settings(base.Settings):
    """The `model` section."""

    name: Literal["pwc"] = "pwc"
    direction_mean: Formula = "1"
    value_mean: Formula = "1"
    range: Formula = "1"
    copula: Family = "gaussian"
    rotation: Rotation = 0
    dependence: Formula = "1"
    residuals: Literal["leave_one_out", "posterior_mean"] = "leave_one_out"
    windings: int | None = Field(None, ge=1, le=MAX_WINDING)
    mesh: MeshSettings = Field(default_factory=MeshSettings)
    priors: Priors = Priors()

    @property
    def formulas(self) -> dict[str, str]:
        return {name: getattr(self, name) for name in ("direction_mean", "value_mean", "range", "dependence")}


class Sampler(SamplerSettings):
    """The `sampler` section."""

    method: Literal["two_stage"] = "two_stage"
