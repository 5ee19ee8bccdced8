"""zeta: independent first integrals of the characteristic ODEs, from the cheapest source."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.derivation import ansatz, characteristics
from reparam.derivation.rank import Structure
from reparam.numerics.floors import TINY
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget
from reparam.symbolic.functions import unsupported

_MAX_TERMS = 400  # in a product of sums that is multiplied out
_MAX_CANDIDATES = 3000
_INDEPENDENT = 1e-7


class Integrals:
    """A growing list of independent functions that are constant along every curve."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.found: list[sp.Expr] = []
        self.sources: list[str] = []
        self._spanned = np.zeros((len(structure.null.theta), 0, len(structure.mu)))

    @property
    def complete(self) -> bool:
        """Whether they are as many as the rank."""
        return len(self.found) == self.structure.rank

    def offer(self, candidates: Iterable[sp.Expr], source: str) -> None:
        """Keep those of `candidates` that are first integrals and add something new."""
        structure, listed = self.structure, list(candidates)
        listed = [c for c, fits in zip(listed, structure.invariant(listed), strict=True) if fits]
        gradient, magnitude = structure.gradients(listed, structure.null.theta)
        scale = structure.null.scale[:, None]
        size = np.linalg.norm(magnitude * scale, axis=2, keepdims=True)
        with np.errstate(all="ignore"):
            rows = np.nan_to_num(gradient * scale / size, posinf=0, neginf=0)
        for i, candidate in enumerate(listed):
            rest = rows[:, i : i + 1]
            for _ in range(2):
                rest = rest - rest @ self._spanned.swapaxes(1, 2) @ self._spanned
            length = np.linalg.norm(rest, axis=2, keepdims=True)
            if np.median(length) > _INDEPENDENT and not self.complete:
                unit = rest / np.maximum(length, TINY)
                self._spanned = np.concatenate([self._spanned, unit], axis=1)
                self.found.append(candidate)
                self.sources.append(source)


def first_integrals(structure: Structure, budget: Budget) -> Integrals:
    """Climb from what can be read off the model to what must be integrated."""
    integrals = Integrals(structure)
    for source, candidates in _ladder(integrals, budget):
        integrals.offer(candidates, source)
        if integrals.complete:
            break
    return integrals


def _ladder(integrals: Integrals, budget: Budget) -> Iterator[tuple[str, list[sp.Expr]]]:
    structure = integrals.structure
    yield "a parameter", structure.mu
    parts = _data_free_parts(structure.outputs, structure)
    yield "read off the model", _trimmed(structure, parts)
    if not structure.is_lost_by_row:
        reduced_form = _data_free_parts(_with_equations_solved(structure), structure)
        yield "read off the reduced form", _trimmed(structure, reduced_form)
    yield ansatz.LOG_LINEAR, ansatz.log_linear(structure, parts)
    if len(_distinct_rows(structure)) <= 2 * len(structure.mu) and structure.probe.model.columns:
        yield "the model at each value of the data", _simplest_first(_at_fixed_rows(structure))
    for candidates in ansatz.rational(structure, parts):
        yield ansatz.POLYNOMIAL, candidates
    yield "the model and its slopes where the data are zero", _at_zero(structure, budget)
    task = "putting in values of the data"
    at_rows = budget.attempt(task, 2.0, lambda: _at_fixed_rows(structure)) or []
    rough = Integrals(structure)
    rough.offer([*integrals.found, *at_rows], "")
    if rough.complete:
        solved = budget.attempt(
            "integrating the characteristic ODEs",
            5.0,
            lambda: characteristics.integrate(structure, rough.found),
        )
        yield "the characteristic ODEs, integrated", _simplest_first(solved or [])
    yield "the model at fixed values of the data", at_rows


def _simplest_first(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    distinct = [e for e in dict.fromkeys(expressions) if not e.is_number]
    size = graph.sizes(distinct)
    return sorted(distinct, key=size.__getitem__)[:_MAX_CANDIDATES]


def written_integrals(structure: Structure) -> Integrals:
    """The longest that can be read off the model. They tell models apart where shorter may not."""
    integrals, columns = Integrals(structure), structure.probe.model.column_symbols
    forms = terms_with_data(structure.outputs, columns)
    integrals.offer(structure.mu, "a parameter")
    whole = (coefficient for output in structure.outputs for coefficient in forms[output].values())
    integrals.offer(_simplest_first(whole), "read off the model")
    integrals.offer(_data_free_parts(structure.outputs, structure)[::-1], "read off the model")
    return integrals


def _with_equations_solved(structure: Structure) -> list[sp.Expr]:
    """The residuals, with a column that another one is linear in replaced by its fitted value."""
    varying = graph.depending_on(structure.outputs, structure.mu)
    residuals = list(dict.fromkeys(graph.split_factor(o, varying)[1] for o in structure.outputs))
    for i in sorted(range(len(residuals)), key=lambda i: graph.size(residuals[i])):
        for column in structure.probe.model.column_symbols:
            slope = residuals[i].diff(column) if residuals[i].has(column) else sp.S.Zero
            if slope.is_number and slope != 0:
                fitted = {column: -residuals[i].xreplace({column: 0}) / slope}
                residuals = [r if r == residuals[i] else r.xreplace(fitted) for r in residuals]
                break
    return residuals


def _data_free_parts(outputs: list[sp.Expr], structure: Structure) -> list[sp.Expr]:
    """The subexpressions without data, and the coefficient of each term with data."""
    forms = terms_with_data(outputs, structure.probe.model.column_symbols)
    parts = dict.fromkeys(part for form in forms.values() for part in form.values())
    return _simplest_first(part.as_coeff_Mul()[1] for part in parts)


def terms_with_data(
    outputs: Sequence[sp.Expr], columns: Sequence[sp.Symbol]
) -> dict[sp.Basic, dict[sp.Expr, sp.Expr]]:
    """Each subexpression as a sum: for each term with data, or for 1, its coefficient."""
    with_data = graph.depending_on(outputs, columns)
    forms: dict[sp.Basic, dict[sp.Expr, sp.Expr]] = {}
    for node in graph.nodes(outputs):
        if not isinstance(node, sp.Expr):
            continue
        if node not in with_data:
            forms[node] = {sp.S.One: node}
        elif node.is_Add:
            forms[node] = _collected(pair for arg in node.args for pair in forms[arg].items())
        elif factors := _factors(node, forms):
            form = {sp.S.One: sp.S.One}
            for other in factors:
                form = _collected((s * t, a * b) for s, a in form.items() for t, b in other.items())
            forms[node] = form
        else:
            forms[node] = {node: sp.S.One}
    return forms


def _factors(
    node: sp.Expr, forms: dict[sp.Basic, dict[sp.Expr, sp.Expr]]
) -> list[dict[sp.Expr, sp.Expr]]:
    """The factors of a product that is worth multiplying out."""
    factors = node.args if node.is_Mul else [node.base] * 2 if node.is_Pow and node.exp == 2 else []
    if not factors or np.prod([float(len(forms[f])) for f in factors]) > _MAX_TERMS:
        return []
    plain = [f for f in factors if list(forms[f].values()) != [1]]
    rest = sp.Mul(*(f for f in factors if f not in plain))
    return [{rest: sp.S.One}, *(forms[f] for f in plain)]


def _collected(pairs: Iterable[tuple[sp.Expr, sp.Expr]]) -> dict[sp.Expr, sp.Expr]:
    terms: dict[sp.Expr, list[sp.Expr]] = {}
    for term, coefficient in pairs:
        terms.setdefault(term, []).append(coefficient)
    return {term: sp.Add(*coefficients) for term, coefficients in terms.items()}


def _trimmed(structure: Structure, parts: list[sp.Expr]) -> list[sp.Expr]:
    """The invariant `parts`, less the terms and the vanishing factors that are invariant alone."""
    kept = [part for part, fits in zip(parts, structure.invariant(parts), strict=True) if fits]
    pieces = list({arg: None for part in kept if part.is_Add or part.is_Mul for arg in part.args})
    still = dict(zip(pieces, structure.invariant(pieces), strict=True))
    values = numeric.vectorize(structure.mu, pieces)(structure.points(200)[:, structure.free])
    both_signs = np.asarray((values > 0).any(axis=0) & (values < 0).any(axis=0))
    crosses = dict(zip(pieces, both_signs, strict=True))

    def trim(part: sp.Expr) -> sp.Expr:
        if part.is_Add:
            part = sp.Add(*(arg for arg in part.args if not still[arg]))
            return (
                -part if all(arg.as_coeff_Mul()[0] < 0 for arg in sp.Add.make_args(part)) else part
            )
        if part.is_Mul:
            return sp.Mul(*(arg for arg in part.args if not (still[arg] and crosses[arg])))
        return part

    return _simplest_first(map(trim, kept))


def _at_zero(structure: Structure, budget: Budget) -> list[sp.Expr]:
    """The first terms of the outputs' Taylor series in each column, less what is known."""
    columns = structure.probe.model.column_symbols

    def series() -> list[sp.Expr]:
        terms = list(structure.outputs)
        for column in columns:
            slopes = characteristics.derivative(sp.Matrix(structure.outputs), [column])
            terms += [*slopes, *characteristics.derivative(slopes, [column])]
        return _defined(graph.substitute(terms, dict.fromkeys(columns, 0)))

    terms = budget.attempt("expanding the model in the data", 1.0, series) or []
    return _trimmed(structure, [term.as_coeff_Mul()[1] for term in terms])


def _at_fixed_rows(structure: Structure) -> list[sp.Expr]:
    """The outputs at particular rows of data: always first integrals, if seldom readable."""
    model, found = structure.probe.model, []
    rows = _distinct_rows(structure)
    is_free = structure.probe.own is None and len(rows) == len(structure.probe.tables[0])
    for row in rows[: 8 + 4 * len(structure.mu) // (len(structure.outputs) if is_free else 1)]:
        short = [sp.Rational(f"{value:.2g}" if is_free else repr(value)) for value in row.tolist()]
        values = dict(zip(model.column_symbols, short, strict=True))
        try:
            found += graph.substitute(structure.outputs, values)
        except (TypeError, ValueError):  # sympy refuses to compare the values of an undefined row
            continue
    return _defined(found)


def _distinct_rows(structure: Structure) -> np.ndarray:
    """The rows that differ in a column which the model reads at the failure value."""
    table, used = structure.probe.tables[0], graph.symbols_in(structure.outputs)
    read = [column in used for column in structure.probe.model.column_symbols]
    return np.asarray(table[np.sort(np.unique(table * read, axis=0, return_index=True)[1])])


def _defined(expressions: list[sp.Expr]) -> list[sp.Expr]:
    """Those of `expressions` that are real functions of the parameters."""
    return [e for e in expressions if graph.symbols_in([e]) and unsupported(e) is None]
