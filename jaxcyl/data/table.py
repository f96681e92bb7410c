"""A table whose cells are converted on demand, with errors that name file, column and row."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcyl.errors import InputError, suggest

MissingCodes = Sequence[float | str] | Mapping[str, Sequence[float | str]]
Converted = TypeVar("Converted", np.ndarray, pd.Series)

_MISSING_WORDS = ("", "na", "n/a", "nan", "null", "none")


@dataclass(frozen=True)
class Table:
    """Cells as they were read. Row 1 is the first data row."""

    frame: pd.DataFrame
    source: str = "the table"
    missing: MissingCodes = ()
    joined: Mapping[str, tuple[str, Int[np.ndarray, " rows"]]] = field(default_factory=dict)
    """For columns taken from a second table: its name, and the row there."""
    _converted: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "frame", self.frame.reset_index(drop=True).rename(columns=str))

    def remembered(self, name: Hashable, convert: Callable[[], Converted]) -> Converted:
        """Convert a column once, however many folds ask for it."""
        if name not in self._converted:
            self._converted[name] = convert()
        return self._converted[name].copy()

    def cells(self, column: str, key: str) -> pd.Series:
        """The raw column that the configuration's `key` names."""
        if column not in self.frame:
            raise InputError(f"{key}: {self.source} has no column '{column}'. {suggest(column, self.frame.columns)}")
        if isinstance(cells := self.frame[column], pd.DataFrame):
            raise InputError(f"{key}: {self.source} has {cells.shape[1]} columns called '{column}'. Rename them.")
        return cells

    def text(self, column: str, key: str) -> pd.Series:
        """The column as stripped text, with '' for an empty cell."""
        cells = self.cells(column, key)
        return self.remembered(
            ("text", column), lambda: cells.astype(object).where(cells.notna(), "").astype(str).str.strip()
        )

    def labels(self, column: str, key: str) -> np.ndarray:
        """Identifiers, kept as text: `007` and `NA` are names. None may be empty."""

        def convert() -> np.ndarray:
            labels = self.text(column, key)
            self.refuse_any(labels == "", column, "is empty. Fill it in, or remove the row")
            return labels.to_numpy(dtype=object)

        return self.remembered(("labels", column), convert)

    def is_missing(self, column: str, key: str, more_words: Sequence[str] = ()) -> Bool[np.ndarray, " rows"]:
        """Where a cell is empty, a usual word for a missing value, or a code of `data.missing`."""

        def convert() -> np.ndarray:
            codes = self.missing.get(column, ()) if isinstance(self.missing, Mapping) else self.missing
            words = [*_MISSING_WORDS, *more_words, *(str(code).strip().lower() for code in codes)]
            numeric_codes = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna()
            by_word = self.text(column, key).str.lower().isin(words).to_numpy()
            return by_word | np.isin(self.parsed(column, key), numeric_codes)

        return self.remembered(("missing", column, *more_words), convert)

    def parsed(self, column: str, key: str) -> Float[np.ndarray, " rows"]:
        """The cells that are numbers, with NaN for all others."""

        def convert() -> np.ndarray:
            cells = self.cells(column, key)
            if not pd.api.types.is_numeric_dtype(cells):
                text = self.text(column, key)
                # pandas finds the numbers, but only Python's own parser rounds every one correctly.
                cells = text.where(pd.to_numeric(text, errors="coerce").notna(), "nan").astype(object).map(float)
            return cells.to_numpy(dtype=float, na_value=np.nan)

        return self.remembered(("parsed", column), convert)

    def is_word(self, column: str, key: str) -> Bool[np.ndarray, " rows"]:
        """Where a cell is no number. 1,5 and 1 200 are numbers written oddly, to be refused by row."""

        def convert() -> np.ndarray:
            numerals = self.text(column, key).str.fullmatch(r"[-+−]?[\d.,'\s]+").to_numpy(dtype=bool)
            return np.isnan(self.parsed(column, key)) & ~numerals

        return self.remembered(("word", column), convert)

    def numbers(self, column: str, key: str, more_words: Sequence[str] = ()) -> Float[np.ndarray, " rows"]:
        """The column as numbers, with NaN where it is missing."""
        numbers, missing = self.parsed(column, key), self.is_missing(column, key, more_words)
        self.refuse_any(
            ~missing & ~np.isfinite(numbers),
            column,
            "is not a finite number. Correct it, or list it under data.missing if it stands for a missing value",
        )
        return np.where(missing, np.nan, numbers)

    def refuse_any(self, bad: Bool[np.ndarray, " rows"] | pd.Series, column: str, complaint: str) -> None:
        """Raise for the first bad cell, if there is one, and count the others."""
        if len(rows := np.flatnonzero(bad)):
            self._refuse(rows, column, complaint)

    def join(self, stations: "Table", site: str) -> Self:
        """Add the columns of a table with one row per site. A column that both have keeps this table's cells."""
        known, wanted = pd.Index(stations.labels(site, "data.site")), self.labels(site, "data.site")
        stations.refuse_any(known.duplicated(), site, "is listed twice. Keep one row for each site")
        rows = known.get_indexer(wanted)
        self.refuse_any(rows < 0, site, f"is not in {stations.source}. Add it there, or remove its rows")
        added = stations.frame.loc[rows, ~stations.frame.columns.isin(self.frame.columns)].reset_index(drop=True)
        joined = dict.fromkeys(added.columns, (stations.source, rows))
        return replace(self, frame=pd.concat([self.frame, added], axis=1), joined=joined)

    def _refuse(self, rows: Int[np.ndarray, " _"], column: str, complaint: str) -> NoReturn:
        source, origin = self.joined.get(column, (self.source, np.arange(len(self.frame))))
        cell = self.text(column, column).iloc[rows[0]]
        others = len(np.unique(origin[rows])) - 1
        more = f" The same holds for {others} more row{'s' if others > 1 else ''}." if others else ""
        shown = f"'{cell[:40]}'" if cell else "the cell"
        raise InputError(f"{source}, column '{column}', row {origin[rows[0]] + 1}: {shown} {complaint}.{more}")
