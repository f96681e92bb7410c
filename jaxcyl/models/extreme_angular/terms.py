"""The terms of an angular mean that come from the GEV: `location`, `scale`, `shape` and `q(p)`."""

import re
from typing import Annotated, NamedTuple

from pydantic import AfterValidator

from jaxcyl.data.formula import formula_columns

FIELDS = ("location", "scale", "shape")
MEANS = ("cos", "sin")

Term = str | float
"""A field's name, or the probability of a quantile."""


class AngularFormula(NamedTuple):
    covariates: str
    """A formula of the table's columns."""
    terms: tuple[Term, ...]


def split_formula(text: str) -> AngularFormula:
    """Part the GEV's terms from the covariates. Raises ValueError for a formula that is not allowed."""
    summands = _summands(text)
    terms = [term for term in map(_as_term, summands) if term is not None]
    covariates = " + ".join(summand for summand in summands if _as_term(summand) is None) or "1"
    if re.search(r"(?<![\w.])q\s*\(", re.sub(r"`[^`]*`", "", covariates)) or set(FIELDS) & _columns(covariates):
        raise ValueError(
            f"in '{text}', location, scale, shape and q(p) can only be added as they are, with a number for p, as in "
            "'altitude + q(0.95)'. If the table has a column of such a name, rename it."
        )
    return AngularFormula(covariates, tuple(dict.fromkeys(terms)))


def term_name(term: Term) -> str:
    return term if isinstance(term, str) else f"q({term})"


def _columns(formula: str) -> set[str]:
    return set(formula_columns(formula))


def _summands(text: str) -> list[str]:
    """The parts between plus signs that are outside brackets and backticks."""
    parts, depth = [""], 0
    for token in re.findall(r"`[^`]*`|.", text, re.DOTALL):
        depth += (token == "(") - (token == ")")
        if token == "+" and not depth:
            parts.append("")
        else:
            parts[-1] += token
    if not all(part.strip() for part in parts):
        raise ValueError(f"cannot read the formula '{text}': a term is missing. Write \"1\" for a constant mean.")
    return [part.strip() for part in parts]


def _as_term(summand: str) -> Term | None:
    if summand in FIELDS:
        return summand
    if not (match := re.fullmatch(r"q\s*\(\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e-?\d+)?)\s*\)", summand)):
        return None
    if not 0 < (probability := float(match[1])) < 1:
        raise ValueError(f"{summand} needs a probability between 0 and 1. The 20-year return level is q(0.95).")
    return probability


def _checked(text: str) -> str:
    split_formula(text)
    return text


MeanFormula = Annotated[str, AfterValidator(_checked)]
"""A setting that holds the formula of an angular mean."""
