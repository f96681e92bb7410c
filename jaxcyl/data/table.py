"""A table whose cells are converted on demand, with errors that name file, column and row."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Self, TypeVar
from unicodedata import normalize

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcyl.data.names import positions, setting_for
from jaxcyl.data.origin import Origin
from jaxcyl.errors import InputError, suggest

MissingCodes = Sequence[float | str] | Mapping[str, Sequence[float | str]]
Converted = TypeVar("Converted", np.ndarray, pd.Series)

_MISSING_WORDS = ("", "na", "n/a", "nan", "null", "none")
# Among numbers these can only be gaps. Among words they may be a category, so there they stay.
GAP_MARKS = (
    *("-", "--", "---", "–", "—", ".", "..", "...", "?", "/", "//", "///", "\\n"),
    *("#n/a", "#na", "#nv", "#null!", "<na>", "n.a.", "nat", "nil", "missing"),
)


@dataclass(frozen=True)
class Table:
    """Cells as they were read. Row 1 is the first data row."""

    frame: pd.DataFrame
    source: str = "the table"
    missing: MissingCodes = ()
    joined: Mapping[str, Origin] = field(default_factory=dict)
    """For the columns that come from another place than their row: a second table, or a wide table's columns."""
    origin: Origin | None = None
    """None if the rows are those of `source`, in order."""
    wide_site: str | None = None
    """The column that tells apart the rows made from one row of a wide table."""
    scale: Mapping[str, float] = field(default_factory=dict)
    groups: Int[np.ndarray, " rows"] | None = None
    """After aggregation, `numbers` gives each row the mean of its group. Rows of group -1 are left out."""
    doubts: Mapping[str, str] = field(default_factory=dict)
    """The columns whose numbers can be read in two ways, each with the message that refuses it."""
    _converted: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "frame", self.frame.reset_index(drop=True).rename(columns=str))

    def remembered(self, name: Hashable, convert: Callable[[], Converted]) -> Converted:
        """Convert a column once, however many folds ask for it."""
        if name not in self._converted:
            self._converted[name] = convert()
        return self._converted[name].copy()

    def has(self, column: str) -> bool:
        return bool(positions(column, self.frame.columns))

    def cells(self, column: str, key: str) -> pd.Series:
        """The raw column that the configuration's `key` names, in any case and spacing."""
        found = positions(column, self.frame.columns)
        if not found:
            raise InputError(f"{key}: {self.source} has no column '{column}'. {suggest(column, self.frame.columns)}")
        if len(found) > 1:
            raise InputError(
                f"{key}: {self.source} has {len(found)} columns called '{column}'. Rename them, or choose one as "
                f"'{column}#1' to '{column}#{len(found)}'."
            )
        return self.frame.iloc[:, found[0]]

    def spelled_as(self, names: Sequence[str]) -> Self:
        """The table with the configuration's spelling of these columns."""
        headers = list(self.frame.columns)
        for name in names:
            found = positions(name, self.frame.columns)
            if len(found) == 1 and headers[found[0]] not in names:
                headers[found[0]] = name
        renamed = {old: new for old, new in zip(self.frame.columns, headers, strict=True) if old != new}
        if not renamed:
            return self
        return replace(
            self,
            frame=self.frame.set_axis(headers, axis=1),
            joined={**self.joined, **{new: self.joined[old] for old, new in renamed.items() if old in self.joined}},
            doubts={renamed.get(name, name): doubt for name, doubt in self.doubts.items()},
        )

    def distinct(self, column: str, key: str) -> tuple[Int[np.ndarray, " rows"], pd.Series]:
        """Each row's place among the column's different cells, and those as text. Long tables repeat most cells."""
        if ("distinct", column) not in self._converted:
            cells = self.cells(column, key)
            if cells.dtype == object and pd.api.types.infer_dtype(cells) != "string":
                # As objects, 1 and 1.0 would count as one cell.
                cells = cells.where(cells.notna(), "").map(str)
            codes, values = pd.factorize(cells)
            text = [str(value).strip() for value in values.astype(object).to_numpy()] + [""] * bool((codes < 0).any())
            self._converted["distinct", column] = codes, pd.Series(text, dtype=object)
        return self._converted["distinct", column]

    def text(self, column: str, key: str) -> pd.Series:
        """The column as stripped text, with '' for an empty cell."""
        codes, text = self.distinct(column, key)
        return pd.Series(text.to_numpy()[codes], name=column, dtype=str)

    def is_among(self, column: str, key: str, words: Sequence[str]) -> Bool[np.ndarray, " rows"]:
        """Where a cell is one of some lower-case words, none of which is a number."""
        found = np.isnan(self.parsed(column, key))
        if self.cells(column, key).dtype.kind in "fiu":
            return found & ("" in words)
        codes, text = self.distinct(column, key)
        candidates, is_listed = np.unique(codes[found]), np.zeros(len(text), bool)
        is_listed[candidates] = text.iloc[candidates].str.lower().isin(words)
        return is_listed[codes]

    def labels(self, column: str, key: str) -> np.ndarray:
        """Identifiers, kept as text: `007` and `NA` are names. None may be empty."""
        numbers, names = self.numbered(column, key)
        return names[numbers]

    def numbered(self, column: str, key: str) -> tuple[Int[np.ndarray, " rows"], np.ndarray]:
        """Each row's identifier as a number, in order of appearance, and the identifiers."""
        codes, text = self.distinct(column, key)
        self.refuse_any((text == "").to_numpy()[codes], column, "is empty. Fill it in, or remove the row")
        merged, names = pd.factorize(text.to_numpy())
        return merged[codes], names

    def is_missing(self, column: str, key: str, more_words: Sequence[str] = ()) -> Bool[np.ndarray, " rows"]:
        """Where a cell is empty, a usual word for a missing value, or a code of `data.missing`."""

        def convert() -> np.ndarray:
            codes = missing_codes(self.missing, column, self.frame.columns)
            words = [*_MISSING_WORDS, *more_words, *(str(code).strip().lower() for code in codes)]
            numeric_codes = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna()
            return self.is_among(column, key, words) | np.isin(self.parsed(column, key), numeric_codes)

        return self.remembered(("missing", column, *more_words), convert)

    def parsed(self, column: str, key: str) -> Float[np.ndarray, " rows"]:
        """The cells that are numbers, with NaN for all others."""

        def convert() -> np.ndarray:
            cells = self.cells(column, key)
            if pd.api.types.is_numeric_dtype(cells):
                return cells.to_numpy(dtype=float, na_value=np.nan)
            codes, text = self.distinct(column, key)
            # pandas finds the numbers, but only Python's own parser rounds every one correctly.
            is_number = pd.to_numeric(text, errors="coerce").notna().to_numpy()
            numbers = np.full(len(text), np.nan)
            numbers[is_number] = [_as_float(cell) for cell in text.to_numpy()[is_number]]
            return numbers[codes]

        return self.remembered(("parsed", column), convert)

    def is_word(self, column: str, key: str) -> Bool[np.ndarray, " rows"]:
        """Where a cell is no number. 1,5 and 1 200 are numbers written oddly, to be refused by row."""

        def convert() -> np.ndarray:
            if not (unparsed := np.isnan(self.parsed(column, key))).any():
                return unparsed
            codes, text = self.distinct(column, key)
            return unparsed & ~text.str.fullmatch(r"[-+−]?[\d.,'\s]+").to_numpy(dtype=bool)[codes]

        return self.remembered(("word", column), convert)

    def numbers(self, column: str, key: str, more_words: Sequence[str] = ()) -> Float[np.ndarray, " rows"]:
        """The column as numbers times its `data.scale`, with NaN where it is missing."""
        numbers, missing = self.parsed(column, key), self.is_missing(column, key, (*GAP_MARKS, *more_words))
        if doubt := self.doubts.get(str(self.cells(column, key).name)):
            raise InputError(doubt)
        self.refuse_any(
            ~missing & ~np.isfinite(numbers),
            column,
            "is not a finite number. Correct it, or list it under data.missing if it stands for a missing value",
        )
        numbers = _scaled(np.where(missing, np.nan, numbers), self.factor(column))
        return numbers if self.groups is None else group_means(numbers, self.groups)

    def factor(self, column: str) -> float:
        return setting_for(column, self.scale, self.frame.columns) or 1.0

    def refuse_any(self, bad: Bool[np.ndarray, " rows"] | pd.Series, column: str, complaint: str) -> None:
        """Raise for the first bad cell, if there is one, and count the others."""
        if len(rows := np.flatnonzero(bad)):
            self._refuse(rows, column, complaint)

    def join(self, stations: "Table", site: str, keep_last: bool = False) -> Self:
        """Add the columns of a table with one row per site. A column that both have keeps this table's cells."""
        table, stations = self.spelled_as([site]), stations.spelled_as([site])
        known, wanted = pd.Index(stations.labels(site, "data.site")), table.labels(site, "data.site")
        if not keep_last:
            complaint = "is listed twice. Keep one row for each site, or set data.repeated_stations: last"
            stations.refuse_any(known.duplicated(), site, complaint)
        last = np.flatnonzero(~known.duplicated(keep="last"))
        found = known[last].get_indexer(wanted)
        if (absent := found < 0).any():
            # macOS writes ü as two characters, and other systems as one.
            composed = {normalize("NFC", name): place for place, name in enumerate(known[last])}
            found[absent] = [composed.get(normalize("NFC", name), -1) for name in wanted[absent]]
        table.refuse_any(found < 0, site, f"is not in {stations.source}. Add it there, or remove its rows")
        rows = last[found]
        added = stations.frame.loc[rows, ~stations.frame.columns.isin(table.frame.columns)].reset_index(drop=True)
        return replace(
            table,
            frame=pd.concat([table.frame, added], axis=1),
            joined={**table.joined, **dict.fromkeys(added.columns, stations.places.take(rows))},
            doubts={**table.doubts, **{name: doubt for name, doubt in stations.doubts.items() if name in added}},
        )

    @property
    def places(self) -> Origin:
        return self.origin or Origin.of([self.source], [len(self.frame)])

    def traced(self, result: pd.DataFrame) -> pd.DataFrame:
        """A result whose `row` counts this table's rows, with the row of the user's file in its place."""
        if self.origin is None or "row" not in result:
            return result
        rows = result["row"].to_numpy(dtype=int) - 1
        origin = self.origin.take(rows)
        added = {"file": np.array(origin.files, dtype=object)[origin.file]} if len(origin.files) > 1 else {}
        if self.wide_site is not None:
            added["site"] = self.labels(self.wide_site, "data.site")[rows]
        return result.assign(row=origin.row, **{name: cells for name, cells in added.items() if name not in result})

    def _refuse(self, rows: Int[np.ndarray, " _"], column: str, complaint: str) -> NoReturn:
        origin = self.joined.get(str(self.cells(column, column).name), self.places).take(rows)
        cell = self.text(column, column).iloc[rows[0]]
        others = origin.distinct_rows() - 1
        more = f" The same holds for {others} more row{'s' if others > 1 else ''}." if others else ""
        shown = f"'{cell[:40]}'" if cell else "the cell"
        raise InputError(f"{origin.describe(column)}: {shown} {complaint}.{more}")


def missing_codes(missing: MissingCodes, column: str, headers: Collection[str]) -> Sequence[float | str]:
    return (setting_for(column, missing, headers) or ()) if isinstance(missing, Mapping) else missing


def group_means(numbers: Float[np.ndarray, " rows"], groups: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """Each row's mean over the known numbers of its group; exactly their value if they all agree."""
    grouped = pd.Series(numbers).groupby(groups)
    means = grouped.transform("mean").clip(grouped.transform("min"), grouped.transform("max"))
    return np.where(groups < 0, numbers, means)


def _scaled(numbers: Float[np.ndarray, " rows"], factor: float) -> Float[np.ndarray, " rows"]:
    # 3 / 10 is the number written 0.3, and 3 * 0.1 is not.
    return numbers / (1 / factor) if (1 / factor).is_integer() else numbers * factor


def _as_float(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
