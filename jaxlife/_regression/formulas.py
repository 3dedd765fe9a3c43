"""From a formula and covariates to columns of numbers, in the same way for any later rows.

Formulas are formulaic's. One that only adds up names is encoded here, as formulaic would: that
spares the second which it takes to load, and calls that take longer than a small fit.
"""

import keyword
import re
import warnings
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxlife._data.columns import RowError
from jaxlife._data.covariates import Covariates, Factor, refuse_rows

KELVIN_PER_ELECTRONVOLT, ZERO_CELSIUS = 11604.518, 273.15

_NAME = r"[^\W\d][\w.]*"
_SUM_OF_NAMES = re.compile(rf"(?:1|{_NAME})(?:\s*\+\s*{_NAME})*")
_WORDS = re.compile(
    rf"""`([^`]*)`|\bQ\(\s*["']([^"']*)["']\s*\)|"[^"]*"|'[^']*'|\d[\w.]*|(?<![\w.])({_NAME})(\s*\(|\s*=(?!=))?"""
)
_CATEGORICAL = re.compile(r"\bC\((?:`[^`]*`|[^()`]|\((?:[^()]|\([^()]*\))*\))*\)")
_MODULES = ("np", "contr")
_MOST_LEVELS_SHOWN = 12


def arrhenius(celsius: Any) -> Any:
    """1 / kT in 1 / eV, so that its coefficient is an activation energy."""
    kelvin = np.asarray(celsius, float) + ZERO_CELSIUS
    return KELVIN_PER_ELECTRONVOLT / np.where(kelvin > 0, kelvin, np.nan)


def _as_numbers(values: Any) -> np.ndarray:
    return np.asarray(values, float)


_CONTEXT = {"arrhenius": arrhenius, "eyring": arrhenius, "offset": _as_numbers, "sqrt": np.sqrt}


class Matrix(NamedTuple):
    columns: np.ndarray
    """By column and row, without the intercept."""
    offset: np.ndarray | None = None
    log_coldness: np.ndarray | None = None
    """Minus the log of the absolute temperature, by which `eyring` moves the log of life."""


@dataclass(frozen=True)
class Encoding:
    """A formula, with what it learnt from the first rows: levels, knots and the like."""

    formula: str
    names: tuple[str, ...]
    """Of the columns."""
    has_intercept: bool
    levels: dict[str, tuple[Any, ...] | None]
    """Of each covariate that it uses; None for one of numbers."""
    spec: Any = None
    """formulaic's, if it is more than a sum of names."""

    @property
    def states_intercept(self) -> bool:
        return self.has_intercept and bool(re.match(r"1\s*(\+|$)", self.formula))

    def matrix(self, covariates: Covariates) -> Matrix:
        columns = {n: _as_before(n, covariates, levels) for n, levels in self.levels.items()}
        covariates = Covariates(columns, covariates.length)
        if self.spec is None:
            return _side_by_side(covariates)
        return _by_formulaic(self.formula, self.spec, covariates)[2]


def checked_formula(formula: Any) -> str:
    if not isinstance(formula, str) or not formula.strip():
        raise ValueError(f'A formula is text, such as "age + sex", not {formula!r}.')
    text = formula.strip().removeprefix("~").strip()
    if "~" in _WORDS.sub("", re.sub(r"\(.*\)|\{.*\}", "", text)):
        raise ValueError(
            f"The formula {formula!r} has a left-hand side. The sample gives the lifetimes, so "
            f"write only {text.rpartition('~')[2].strip()!r}."
        )
    return text


def by_parameter(formulas: Mapping[str, str]) -> str:
    """A dict of formulas, in words."""
    return "; ".join(f"{name} ~ {text}" for name, text in formulas.items())


def variables(formula: str, columns: Container[str] = ()) -> list[str]:
    """The names in a formula that stand for covariates. In `a.b`, only `columns` can tell which."""
    found = []
    for quoted, called, name, sequel in _WORDS.findall(formula):
        owner = name.partition(".")[0]
        if name and (name not in columns or sequel) and owner != name and owner in columns:
            name, sequel = owner, ""
        is_other = sequel or keyword.iskeyword(name) or owner in _MODULES and name not in columns
        found.append(quoted or called or ("" if is_other else name))
    return [name for name in dict.fromkeys(found) if name]


def encoded(formula: str, covariates: Covariates) -> tuple[Encoding, Matrix]:
    used = {name: covariates.columns[name] for name in variables(formula, covariates.columns)}
    levels = {name: c.levels if isinstance(c, Factor) else None for name, c in used.items()}
    covariates = Covariates(used, covariates.length)
    if _SUM_OF_NAMES.fullmatch(formula) and set(re.findall(_NAME, formula)) == set(used):
        names = [
            label
            for name, own in levels.items()
            for label in ([name] if own is None else [f"{name}[T.{level}]" for level in own[1:]])
        ]
        return Encoding(formula, tuple(names), True, levels), _side_by_side(covariates)
    spec, names, matrix = _by_formulaic(formula, None, covariates)
    return Encoding(formula, tuple(names), "Intercept" in spec.column_names, levels, spec), matrix


def _side_by_side(covariates: Covariates) -> Matrix:
    blocks = [
        c.codes == np.arange(1, len(c.levels))[:, None] if isinstance(c, Factor) else c[None]
        for c in covariates.columns.values()
    ]
    return Matrix(np.concatenate([np.empty((0, covariates.length)), *blocks], dtype=float))


def _as_before(name: str, covariates: Covariates, levels: tuple[Any, ...] | None) -> Any:
    """A column of new rows, as the kind that it was in the first ones."""
    column = covariates.columns[name]
    if levels is not None:
        return Factor(_places(name, covariates.values(name), levels), levels)
    if isinstance(column, Factor):
        words = np.array([isinstance(level, str) for level in column.levels])[column.codes]
        problem = f"{name} is the text {covariates.values(name)[words.argmax()]!r}"
        refuse_rows(words, problem, "It was a number in the fit, so give a number.")
        return covariates.values(name).astype(float)
    return column


def _places(name: str, values: Any, levels: Any) -> np.ndarray:
    import pandas as pd

    values = np.asarray(values, dtype=object)
    places = pd.Index(list(levels), dtype=object).get_indexer(pd.Index(values, dtype=object))
    shown = ", ".join(map(repr, list(levels)[:_MOST_LEVELS_SHOWN]))
    refuse_rows(
        places < 0,
        f"{name} is {values[(places < 0).argmax()]!r}, a level that the model does not have,",
        f"Its levels are {shown}{' and so on' * (len(levels) > _MOST_LEVELS_SHOWN)}.",
    )
    return places


def _widened(formula: str, covariates: Covariates) -> Covariates:
    """Integers would overflow in silence in `I(cycles**2)`. In `C(...)`, they name the levels."""
    labels = variables(" + ".join(_CATEGORICAL.findall(formula)), covariates.columns)

    def widened(name: str, column: Any) -> Any:
        if isinstance(column, Factor) or column.dtype == bool:
            return column
        is_label = name in labels and column.dtype.kind in "iu"
        return column.astype(np.int64 if is_label else float, copy=False)

    return covariates._replace(columns={n: widened(n, c) for n, c in covariates.columns.items()})


def _by_formulaic(formula: str, spec: Any, covariates: Covariates) -> tuple[Any, list[str], Matrix]:
    from formulaic import Formula, ModelSpec, SimpleFormula

    try:
        if spec is None:
            if not isinstance(parsed := Formula(formula), SimpleFormula):
                raise ValueError("it has several parts. For several parameters, give a dict")
            spec = ModelSpec(parsed, output="numpy", na_action="ignore")
        maker = spec.get_materializer(_widened(formula, covariates).frame(), _CONTEXT)
        # What these would warn of is refused below, with its row.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            built = maker.get_model_matrix(spec)
        spec, columns = built.model_spec, np.asarray(built, float).T
        for factor, (_, state) in spec.encoder_state.items():
            if "categories" in state:
                _places(factor, maker.factor_cache[factor].values.__wrapped__, state["categories"])
    except RowError:
        raise
    except Exception as error:  # a formula is code, and can raise anything
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0].rstrip(".")
        if "`.` operator" in reason:
            reason = "`.` would take in the times too, so name each covariate"
        elif unknown := re.search(r"name ('\w+') is not defined", reason):
            reason = (
                f"it knows no {unknown[1]}. It can call formulaic's transforms (C, I, bs, poly, "
                f"log and others), {', '.join(_CONTEXT)} and np. For anything else, add a column"
            )
        raise ValueError(f"The formula {formula!r} cannot be worked out: {reason}.") from error
    if len(columns) and columns.shape[1] != covariates.length:
        raise ValueError(f"The formula {formula!r} changes the number of rows. Keep every one.")
    for name, column in zip(spec.column_names, columns):
        bad, remedy = ~np.isfinite(column), "Check that the formula has a meaning for that row."
        refuse_rows(bad, f"{name} is {column[bad.argmax()]:g}", remedy)
    return spec, *_sorted_out(spec, columns.reshape(-1, covariates.length))


def _sorted_out(spec: Any, columns: np.ndarray) -> tuple[list[str], Matrix]:
    """The intercept and the offsets are no columns to be estimated."""
    kept, offsets, coldness = [], [], []
    for term, places in spec.term_indices.items():
        calls = [factor.expr.partition("(")[0] for factor in term.factors if "(" in factor.expr]
        if "offset" in calls and len(term.factors) > 1:
            raise ValueError(f"In {term}, an offset has no coefficient to interact with.")
        if "offset" in calls:
            offsets += [columns[place] for place in places]
        elif str(term) != "1":
            kept += places
        if calls == ["eyring"] and len(term.factors) == 1:
            coldness.append(np.log(columns[places[0]] / KELVIN_PER_ELECTRONVOLT))
    totals = (np.sum(parts, axis=0) if parts else None for parts in (offsets, coldness))
    return [spec.column_names[place] for place in kept], Matrix(columns[kept], *totals)
