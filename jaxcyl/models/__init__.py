"""The models. Each is a folder with `log_density`, `simulate`, `fit` and `predict`, and a line here."""

import importlib
from typing import TYPE_CHECKING

from jaxcyl.errors import InputError, suggest

if TYPE_CHECKING:
    from jaxcyl.models.contract import Model

_MODULES = {
    "pwc": "jaxcyl.models.pwc",
    "trend": "jaxcyl.models.trend",
    "st_vine": "jaxcyl.models.st_vine",
    "local_vine": "jaxcyl.models.local_vine",
    "extreme_angular": "jaxcyl.models.extreme_angular",
}


def check_model_name(name: object, key: str) -> str:
    if not isinstance(name, str) or name not in _MODULES:
        raise InputError(f"{key}: {name!r} is not a model of this version. {suggest(name, _MODULES)}")
    return name


def find_model(name: object, key: str = "model.name") -> "Model":
    """Import a model by its name."""
    return importlib.import_module(_MODULES[check_model_name(name, key)]).MODEL
