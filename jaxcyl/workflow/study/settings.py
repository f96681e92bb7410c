"""The `study` section."""

import re
from typing import Any, Literal

from pydantic import Field, field_validator

from jaxcyl.settings import Settings


class StudySettings(Settings):
    replicates: int = Field(100, ge=1)
    grid: dict[str, Any] | None = None
    only: dict[str, list[Any]] | None = None
    metrics: tuple[str, ...] | None = Field(None, min_length=1)
    parameters: tuple[str, ...] | None = None
    unconverged: Literal["keep", "drop"] = "keep"
    retry_failed: bool = False
    memory: float = Field(2, gt=0, le=1e6)
    """In GB, for the batches under way on one device."""
    batch_size: int | None = Field(None, ge=1)
    workers: int | None = Field(None, ge=1, le=1024)
    shard: str | None = None
    scheduler: str | None = None

    @field_validator("metrics", "parameters", mode="before")
    @classmethod
    def _name_as_list(cls, given: object) -> object:
        return [given] if isinstance(given, str) else given

    @field_validator("only", mode="before")
    @classmethod
    def _levels_as_lists(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        return {axis: each if isinstance(each, list) else [each] for axis, each in given.items() if each is not None}

    @field_validator("shard")
    @classmethod
    def _one_of_several(cls, given: str | None) -> str | None:
        if given is None:
            return None
        found = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", given)
        if not found or int(found[2]) < max(1, int(found[1])):
            raise ValueError(f"give i/n, such as 3/8 for the third of eight shards, not {given!r}.")
        return f"{int(found[1])}/{int(found[2])}"

    @field_validator("scheduler")
    @classmethod
    def _host_and_port(cls, given: str | None) -> str | None:
        if given is not None and not re.fullmatch(r"(\w+://)?[^\s/]+:\d{1,5}", given):
            raise ValueError(f"give a Dask scheduler's host and port, such as tcp://node1:8786, not {given!r}.")
        return given

    @property
    def share(self) -> tuple[int, int]:
        """This run takes the replicates with the first as remainder by the second. So i may count from 0 or 1."""
        number, count = map(int, (self.shard or "1/1").split("/"))
        return (number - 1) % count, count
