"""Bivariate copulas behind one contract."""

from jaxcyl.copulas.base import Copula
from jaxcyl.copulas.clayton import Clayton
from jaxcyl.copulas.gaussian import Gaussian
from jaxcyl.copulas.gumbel import Gumbel
from jaxcyl.copulas.independence import Independence
from jaxcyl.copulas.rotated import Rotated

__all__ = ["Clayton", "Copula", "Gaussian", "Gumbel", "Independence", "Rotated"]
