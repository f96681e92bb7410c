"""The sizes past which an input is refused before it can exhaust the memory."""

from dataclasses import dataclass

from jaxcyl.limits import over_limit

MAX_FILE_BYTES = 1_000_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
MAX_CELLS = 200_000_000
MAX_CONFIG_BYTES = 1_000_000
MAX_YAML_DEPTH = 50
MAX_YAML_VALUES = 100_000

_MEMORY_PER_BYTE = 10
_MEMORY_PER_CELL = 60
_REMEDY = "Keep only the columns and times that you need."


@dataclass
class Budget:
    """What the files of one table have used so far."""

    key: str
    stored: int = 0
    unpacked: int = 0
    cells: int = 0

    def add_file(self, size: int, source: object) -> None:
        self.stored += size
        self._check(self.stored, MAX_FILE_BYTES, f"{source} brings the table's files to")

    def add_unpacked(self, size: int, source: object) -> None:
        self.check_unpacked(size, source)
        self.unpacked += size

    def check_unpacked(self, size: int, source: object) -> None:
        self._check(self.unpacked + size, MAX_UNPACKED_BYTES, f"unpacked, {source} brings the table to at least")

    def add_cells(self, count: int, source: object) -> None:
        self.cells += count
        if self.cells > MAX_CELLS:
            asked = f"{self.key}: {source} brings the table to {self.cells:,} cells"
            raise over_limit(asked, MAX_CELLS, _MEMORY_PER_CELL * self.cells, _REMEDY)

    def _check(self, size: int, limit: int, what: str) -> None:
        if size > limit:
            raise over_limit(f"{self.key}: {what} {size:,} bytes", limit, _MEMORY_PER_BYTE * size, _REMEDY)
