"""Bivariate copulas behind one contract, their fitting, and C-vines."""

from jaxcyl.copulas.any_copula import AnyCopula
from jaxcyl.copulas.base import Copula
from jaxcyl.copulas.clayton import Clayton
from jaxcyl.copulas.cvine import CVine
from jaxcyl.copulas.families import FAMILIES
from jaxcyl.copulas.fitting import PairFit, fit_pair, select_pair
from jaxcyl.copulas.frank import Frank
from jaxcyl.copulas.gaussian import Gaussian
from jaxcyl.copulas.gumbel import Gumbel
from jaxcyl.copulas.independence import Independence
from jaxcyl.copulas.joe import Joe
from jaxcyl.copulas.mixture import Mixture
from jaxcyl.copulas.quadrature import ScoreDistribution
from jaxcyl.copulas.rotated import Rotated
from jaxcyl.copulas.student_t import StudentT
from jaxcyl.copulas.vine_fitting import VineFit, select_vine

__all__ = [
    "FAMILIES",
    "AnyCopula",
    "CVine",
    "Clayton",
    "Copula",
    "Frank",
    "Gaussian",
    "Gumbel",
    "Independence",
    "Joe",
    "Mixture",
    "PairFit",
    "Rotated",
    "ScoreDistribution",
    "StudentT",
    "VineFit",
    "fit_pair",
    "select_pair",
    "select_vine",
]
