"""Which column of a table holds what."""

from typing import Any, Self

from pydantic import field_validator, model_validator

from jaxcyl.data.directions import Convention, DirectionFormat, Unit
from jaxcyl.settings import Settings


class Columns(Settings):
    """The keys of a configuration's `data` section, other than its paths."""

    site: str | None = None
    time: str | None = None
    altitude: str | None = None
    lon: str | None = None
    lat: str | None = None
    x: str | None = None
    y: str | None = None
    value: str | None = None
    direction: str | None = None
    covariate: str | None = None
    direction_unit: Unit = "degrees"
    direction_convention: Convention = "from"
    missing: list[float | str] | dict[str, list[float | str]] = []  # noqa: RUF012 - pydantic copies defaults

    @field_validator("missing", mode="before")
    @classmethod
    def _as_lists(cls, given: Any) -> Any:
        def as_list(codes: Any) -> list[Any]:
            listed = list(codes) if isinstance(codes, list | tuple) else [codes]
            if not all(isinstance(code, int | float | str) for code in listed):
                raise ValueError("give a list such as [-999, VRB], or a list for each column: {speed: [-999]}.")
            return listed

        return {name: as_list(codes) for name, codes in given.items()} if isinstance(given, dict) else as_list(given)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = {key for key in ("lon", "lat", "x", "y") if getattr(self, key) is not None}
        if given not in ({"lon", "lat"}, {"x", "y"}):
            raise ValueError("name the coordinate columns with `lon` and `lat`, or with `x` and `y`.")
        if self.direction_unit == "points" and self.direction_convention == "math":
            raise ValueError("compass points cannot follow the `math` convention. Use `from` or `towards`.")
        return self

    @property
    def geographic(self) -> bool:
        return self.lon is not None

    @property
    def coordinates(self) -> dict[str, str]:
        """The two coordinate keys with their columns."""
        return {key: getattr(self, key) for key in (("lon", "lat") if self.geographic else ("x", "y"))}

    @property
    def direction_format(self) -> DirectionFormat:
        return DirectionFormat(self.direction_unit, self.direction_convention)
