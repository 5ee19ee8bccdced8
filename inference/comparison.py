"""`compare`: several fits in one table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from reparam.errors import ModelError, ReparamError
from reparam.inference.estimation.first_stage import first_stage, is_linear_iv
from reparam.inference.hypotheses.options import check_level
from reparam.inference.output.controls import controls
from reparam.inference.output.row import Row
from reparam.inference.output.summary import set_cell
from reparam.inference.result import Fit, testers_of
from reparam.model import fields
from reparam.model.aliases import Functions
from reparam.text.digits import number
from reparam.text.document import Document, Table

if TYPE_CHECKING:
    import pandas as pd

_DIGITS = 4  # significant ones, unless a standard error or a short set calls for more


class Comparison(Document):
    """The text of `compare`, with its numbers as `to_pandas()` and its table as `to_latex()`.

    Example:
        >>> # help(rp) defines fit
        >>> "observations" in rp.compare([fit], "t", draws=256)
        True
    """

    _values: Mapping[str, Mapping[tuple[str, str], Any]]

    def to_dict(self) -> dict[str, dict[str, dict[str, Any]]]:
        """The numbers of `to_pandas`, as plain values.

        Returns:
            For each fit, a mapping from each function, and from "fit", to its entries.

        Example:
            >>> # help(rp) defines fit
            >>> rp.compare({"IV": fit}, "t", draws=256).to_dict()["IV"]["fit"]["observations"]
            100
        """
        nested: dict[str, dict[str, dict[str, Any]]] = {title: {} for title in self._values}
        for title, column in self._values.items():
            for (name, entry), value in column.items():
                nested[title].setdefault(name, {})[entry] = value
        return nested

    def to_pandas(self) -> pd.DataFrame:
        """The table, with numbers in place of text.

        Returns:
            One column for each fit. A row is a pair such as ("t", "estimate"), ("t", "std_error"),
            ("t", "robust") or ("t", "p_value"). Facts of the fit are pairs such as ("fit", "AIC").

        Example:
            >>> # help(rp) defines fit
            >>> table = rp.compare({"IV": fit}, "t", draws=256).to_pandas()
            >>> round(table.loc[("t", "estimate"), "IV"], 3)
            0.8
        """
        import pandas as pd

        keys = list(dict.fromkeys(key for column in self._values.values() for key in column))
        keys.sort(key=lambda key: key[0] == "fit")
        cells = [[column.get(key) for column in self._values.values()] for key in keys]
        return pd.DataFrame(cells, pd.MultiIndex.from_tuples(keys), list(self._values), object)


def compare(
    fits: Mapping[str, Fit] | Sequence[Fit],
    functions: Functions | None = None,
    *,
    level: float = 0.95,
    **options: Any,
) -> Comparison:
    """One table with a column for each fit: estimates, standard errors and robust sets.

    Args:
        fits: The fits by the titles of their columns, or a list of them.
        functions: One function for each row. A fit that lacks its parameters leaves it blank. The
            default is every parameter and named quantity, but for controls where those are many.
        level: The coverage, from 0.5 up to but not including 1.
        **options: Those of `Fit.confidence_set`, such as `statistic` and `draws`.

    Returns:
        Text to print, which also has `to_pandas()` and `to_latex()`.

    Raises:
        ModelError: None of the fits can read one of the `functions`.
        ReparamError: `fits` holds something other than a fit, or an option is not valid.

    Example:
        >>> # help(rp) defines model, data and fit
        >>> held = rp.fit(model.fix(t=1), data)
        >>> list(rp.compare({"free": fit, "t = 1": held}, "g", draws=256).to_pandas())
        ['free', 't = 1']
    """
    titled, level = _titled(fits), check_level(level)
    rows = _rows(titled, functions, level, options)
    facts = {title: _facts(fit) for title, fit in titled.items()}
    lines: list[list[str]] = []
    for name in dict.fromkeys(name for column in rows.values() for name in column):
        cells = [_cells(column.get(name)) for column in rows.values()]
        lines += map(list, zip([name, "", ""], *cells, strict=True))
    for fact in dict.fromkeys(fact for column in facts.values() for fact in column):
        lines.append([fact, *(_fact_cell(column.get(fact, "")) for column in facts.values())])
    comparison = Comparison([Table(["", *titled], lines), *_notes(rows, level), *_cautions(titled)])
    comparison._values = {title: _values(rows[title], facts[title]) for title in titled}
    return comparison


def _titled(fits: Any) -> dict[str, Fit]:
    if not hasattr(fits, "items") and not isinstance(fits, Fit):
        fits = {f"({i})": fit for i, fit in enumerate(fields.as_list(fits), 1)}
    if isinstance(fits, Fit) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ReparamError('compare takes fits, as in {"OLS": first, "IV": second} or a list.')
    return {str(title): fit for title, fit in fits.items()}


def _rows(
    fits: dict[str, Fit], functions: Any, level: float, options: dict[str, Any]
) -> dict[str, dict[str, Row]]:
    """For each fit, the rows that it has by name."""
    if functions is None:
        aside = {name for fit in fits.values() for name in controls(testers_of(fit).analysis)}
        names = (
            name for fit in fits.values() for name in (*fit.model.names, *fit.model.quantities)
        )
        functions = [name for name in dict.fromkeys(names) if name not in aside]
    asked: dict[str, list[Any]] = {title: [] for title in fits}
    for function in fields.as_list(functions):
        errors = []
        for title, fit in fits.items():
            try:
                asked[title].append(testers_of(fit).restriction(function))
            except ModelError as error:
                errors.append(error)
        if len(errors) == len(fits):
            raise errors[0]
    tables = {t: fit.summary(asked[t], level=level, **options).rows for t, fit in fits.items()}
    return {title: {row.name: row for row in table} for title, table in tables.items()}


def _facts(fit: Fit) -> dict[str, Any]:
    analysis = testers_of(fit).analysis
    noise, effects = analysis.sample.noise, analysis.sample.effects
    ways = [int(labels.max()) + 1 for labels in noise.ways]
    facts = {
        "observations": fit.nobs,
        "covariance": "HAC" if noise.hac else analysis.settings.covariance_name,
        "clusters": " and ".join(map(str, ways)) if len(ways) > 1 else next(iter(ways), None),
        "absorbed": ", ".join(g.name for g in effects.groupings) if effects else None,
        "log likelihood": fit.loglik,
        "AIC": fit.aic,
        "BIC": fit.bic,
    }
    if is_linear_iv(analysis):
        statistics = first_stage(analysis).statistics
        for name, found in statistics.items():
            if len(statistics) == 1:
                facts["effective F"] = found["effective_F"]
            else:
                facts[f"conditional F, {name}"] = found["robust_conditional_F"]
    return {fact: value for fact, value in facts.items() if value is not None}


def _cells(row: Row | None) -> list[str]:
    if row is None:
        return ["", "", ""]
    error = number(row.std_error, least=_DIGITS)
    return [number(row.estimate, row.gap, _DIGITS), f"({error})", set_cell(row).rstrip()]


def _fact_cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.2f}" if isinstance(value, float) else f"{value:,}"


def _notes(rows: dict[str, dict[str, Row]], level: float) -> list[str]:
    every = [row for column in rows.values() for row in column.values()]
    sets = [row.robust for row in every if row.robust is not None]
    methods = "; ".join(dict.fromkeys(found.method for found in sets))
    legend = (
        f"Standard errors are in parentheses, and {100 * level:g}% sets in brackets ({methods})."
    )
    if any(found.touches_bound for found in sets):
        legend += " * marks a set that the bounds cut off."
    return [legend, *dict.fromkeys(row.refusal for row in every if row.refusal)]


def _cautions(fits: dict[str, Fit]) -> list[str]:
    models = [(fit.nobs, fit.model.observed) for fit in fits.values() if fit.aic is not None]
    outcomes = {observed for _, observed in models if observed}
    if len(outcomes) > 1 or len({nobs for nobs, _ in models}) > 1:
        return ["The fits differ in their outcomes or rows, so AIC and BIC do not compare them."]
    return []


def _values(rows: dict[str, Row], facts: dict[str, Any]) -> dict[tuple[str, str], Any]:
    values: dict[tuple[str, str], Any] = {}
    for name, row in rows.items():
        values[name, "estimate"], values[name, "std_error"] = row.estimate, row.std_error
        values[name, "robust"] = None if row.robust is None else row.robust.to_dict()["intervals"]
        values[name, "p_value"] = None if np.isnan(row.pvalue) else row.pvalue
    return values | {("fit", fact): value for fact, value in facts.items()}
