"""A derivation in words and formulas, in the order of Han and McCloskey's section 3."""

from collections.abc import Iterable

import numpy as np
import sympy as sp

from reparam.derivation.characteristics import derivative
from reparam.derivation.charts import relation_steps
from reparam.derivation.coordinates import blocks
from reparam.derivation.doubts import dependence
from reparam.derivation.result import Reparameterization, combinations
from reparam.derivation.twins import Twins, as_formulas
from reparam.model.failure import describe_beta
from reparam.parser import formulas
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget
from reparam.text.document import Block, Document, Heading

_LARGEST_MATRIX = 400  # entries
_LARGEST_MODEL = 3000  # nodes
_MOST_VALUES, _MOST_TWINS = 12, 4  # that are printed


def describe(rep: Reparameterization, *, full: bool) -> Document:
    """The result alone, or with the steps that lead to it."""
    model = rep.model
    failure = describe_beta(model.beta)
    where = f"At {failure} the" if model.beta else "Everywhere, the"
    parts: list[Block] = [Heading(f"Reparameterization ({rep.method})")]
    if not rep.d_pi:
        verdict = f"The Jacobian has full rank {rep.rank}: every parameter is locally identified."
        return Document([*parts, verdict, *_closing(rep, full)])
    lost = "1 direction is" if rep.d_pi == 1 else f"{rep.d_pi} directions are"
    parts.append(
        f"{where} Jacobian in ({_listed(rep.mu)}) has rank {rep.rank}, so {lost} not identified, "
        f"indexed by pi = ({_listed(rep.pi)})."
    )
    if full:
        parts += _odes(rep)
    parts += _solution(rep, full)
    if full:
        parts += _transformed(rep)
        parts += [Heading("Where the coordinates are valid"), *_validity(rep)]
    elif not rep.regular or rep.method == "numeric":
        parts += _validity(rep)
    return Document([*parts, *_closing(rep, full)])


def _closing(rep: Reparameterization, full: bool) -> list[Block]:
    """The global verdicts, and what the rank rests on."""
    parts: list[Block] = [Heading("Global identification")] if full else []
    parts += _global(rep)
    if full or not rep.model.outputs or not rep.sure:
        values = ", ".join(f"{value:.2g}" for value in rep.singular_values[-_MOST_VALUES:])
        which = "The" if len(rep.mu) <= _MOST_VALUES else "The least"
        parts.append(
            f"{which} singular values are {values}, and the gap at the rank is {rep.gap:.2g}."
        )
    return [*parts, *filter(None, [dependence(rep.structure)]), *rep.notes]


def _global(rep: Reparameterization) -> list[Block]:
    lines, symbols = [], list(rep.model.parameters)
    for verdict in ("globally identified", "locally identified", "not identified"):
        if chosen := [s for s in symbols if rep.identification[s.name] == verdict]:
            label = "only locally identified" if verdict.startswith("locally") else verdict
            lines.append(f"{label.capitalize()}: {_listed(chosen)}.")
    changes = {k: v for twins in rep.twin_searches[::-1] for k, v in _changes(rep, twins).items()}
    lines += sorted(changes.values(), key=len)[:_MOST_TWINS]
    for roots in rep.root_searches:
        have = "have" if roots.changed.any() else "may still have"
        lines.append(
            f"The moments are not linear, and under some distributions of the data their means "
            f"{have} another root. A fit looks for such roots on your rows."
        )
    if not all(twins.thorough for twins in rep.twin_searches):
        lines.append(
            "The search for distant equivalent points was partial, so it may have missed some."
        )
    return ["\n".join(lines)]


def _changes(rep: Reparameterization, twins: Twins) -> dict[tuple[sp.Symbol, ...], str]:
    """A sentence for each set of identified parameters and combinations that a twin changes."""
    zeta, parameters = combinations(rep, twins), list(rep.model.parameters)
    twins, symbols = twins[twins.differ(list(zeta.values()))], [*parameters, *zeta]
    first, second, changed = twins.compare([*parameters, *zeta.values()])
    changed[:, : len(parameters)] = twins.changed
    is_whole = len(zeta) + (~twins.structure.moving).sum() == twins.structure.rank
    rest = "" if is_whole else ", with a change in what is not identified"
    sentences = {}
    for k in np.unique(changed, axis=0, return_index=True)[1]:
        images = as_formulas(symbols, first[k], second[k], changed[k])
        words = ", ".join(_change(*pair) for pair in images.items())
        sentences[tuple(images)] = f"The model is the same after {words}{rest}."
    return sentences


def _change(symbol: sp.Symbol, image: sp.Expr | None) -> str:
    new = "another value" if image is None else formulas.text(image)
    return f"{formulas.text(symbol)} -> {new}"


def _listed(symbols: Iterable[sp.Symbol]) -> str:
    return ", ".join(map(formulas.text, symbols))


def _is_small(rep: Reparameterization) -> bool:
    outputs = rep.model.outputs
    few = 0 < len(outputs) * len(rep.mu) <= _LARGEST_MATRIX
    return few and sum(map(graph.size, outputs)) <= _LARGEST_MODEL


def _odes(rep: Reparameterization) -> list[Block]:
    if not rep.model.outputs or rep.null_space is None:
        return []
    parts: list[Block] = []
    if _is_small(rep) and rep.jacobian is not None:
        parts += [
            Heading("Jacobian"),
            formulas.equations([(sp.Symbol("J"), sp.ImmutableMatrix(rep.jacobian))]),
        ]
    vectors = [
        (sp.Symbol(f"m{k + 1}"), rep.null_space[:, k].T.as_immutable()) for k in range(rep.d_pi)
    ]
    parts += [Heading("Null vectors"), formulas.equations(vectors)]
    slopes = [
        (sp.Derivative(s, time), rep.null_space[i, k])
        for k, time in enumerate(rep.pi)
        for i, s in enumerate(rep.mu)
        if s not in rep.pi and rep.null_space[i, k] != 0
    ]
    parts.append(Heading("Characteristic ODEs"))
    return [
        *parts,
        formulas.equations(slopes) if slopes else "None: the model is already free of pi.",
    ]


def _solution(rep: Reparameterization, full: bool) -> list[Block]:
    sources = rep.sources or ["the inverse of h, as a numerical root"] * rep.rank
    entries = list(zip(rep.zeta_symbols, rep.zeta, sources, strict=True))
    own = [s for s, z, _ in entries if s == z]
    lines = [(s, source if z is None else z) for s, z, source in entries if s != z]
    parts: list[Block] = []
    if full:
        parts.append(Heading("Their solution: the first integrals zeta, which with pi invert h"))
    if own:
        parts.append(f"Identified as they are: {_listed(own)}.")
    if not lines:
        return [*parts, "h is the identity.", *_relations(rep)]
    how = "; ".join(dict.fromkeys(source for s, z, source in entries if z is not None and s != z))
    origin = f" ({how})" if full and how and rep.sources else ""
    parts += [f"Identified combinations{origin}:", formulas.equations(lines)]
    fallback = "the end of a flow" if rep.method == "numeric" else "a bounded numerical root"
    unsolved = [s for s in rep.mu if s not in rep.coordinates and s not in rep.solution]
    steps = [*((s, fallback) for s in unsolved), *rep.solution.items()]
    return [
        *parts,
        Heading("h") if full else "h, the way back:",
        formulas.equations(steps),
        *_relations(rep),
    ]


def _relations(rep: Reparameterization) -> list[Block]:
    steps = [(step.symbol, step.value) for step in relation_steps(rep.model)[1]]
    return (
        ["The relation in beta is a coordinate, in place of:", formulas.equations(steps)]
        if steps
        else []
    )


def _transformed(rep: Reparameterization) -> list[Block]:
    outputs = rep.model.outputs
    if not _is_small(rep):
        return []
    names = [sp.Symbol(f"g{i + 1}") for i in range(len(outputs))]
    pairs = zip(rep.zeta, rep.zeta_symbols, strict=True)
    symbols = [(z, s) for z, s in pairs if z is not None]
    budget, pinned = Budget(2.0), rep.structure.outputs
    renamed = budget.attempt("", 1.0, lambda: [e.subs(symbols) for e in pinned]) or list(pinned)
    parts: list[Block] = [Heading("The transformed model")]
    if rep.transformed and sum(map(graph.size, rep.transformed)) < 60 * len(outputs):
        parts.append(formulas.equations(list(zip(names, rep.transformed, strict=True))))
    else:
        parts += [
            "With h put in for the parameters:",
            formulas.equations(list(zip(names, outputs, strict=True))),
        ]
    if rep.transformed and rep.model.beta:
        plain = rep.transformed_at_failure
        lost = set(rep.mu) - set(rep.zeta_symbols)
        for i, entry in enumerate(renamed):
            if entry.free_symbols & lost:
                simple = budget.attempt("", 0.5, plain[i].simplify)
                renamed[i] = entry if simple is None else simple
        if not graph.symbols_in(renamed) & lost:
            parts += [
                "At the failure value it is free of pi:",
                formulas.equations(list(zip(names, renamed, strict=True))),
            ]
    return parts


def _determinant(functions: list[sp.Expr], unknowns: list[sp.Symbol]) -> sp.Expr:
    """Up to its sign."""
    squares = (
        derivative(sp.Matrix([functions[i] for i in rows]), columns)
        for rows, columns in blocks(functions, unknowns)
    )
    return sp.Mul(*(square.det(method="laplace") for square in squares))


def _validity(rep: Reparameterization) -> list[Block]:
    parts: list[Block] = []
    rest = [s for s in rep.mu if s not in rep.coordinates]
    coupled = [z for z in rep.zeta if z is not None and not z.is_Symbol]
    budget, raw = Budget(3.0), None
    if rest and len(coupled) == len(rest) <= 8 and set(rep.pi) <= set(rep.mu):
        raw = budget.attempt("", 2.0, lambda: _determinant(coupled, rest))
    if raw is not None:
        tidy = budget.attempt("", 1.0, raw.factor) or raw
        sign = (
            "It kept one sign at 1,000 points within the bounds."
            if rep.regular
            else "Within the bounds it changes sign, or h has several branches, so the "
            "coordinates are only local."
        )
        parts += [
            f"h exists where the determinant of d zeta / d ({_listed(rest)}) is not zero. {sign}",
            formulas.equations([(sp.Symbol("det"), min(raw, tidy, key=graph.size))]),
        ]
    elif not rep.regular:
        parts.append("h has several branches within the bounds, so the coordinates are only local.")
    elif rep.method == "numeric":
        parts.append(
            "These coordinates follow one curve at a time, and are only known to be local."
        )
    scope = (
        "At a given zeta, pi ranges over the values for which h meets the bounds and constraints."
    )
    return [*parts, scope]
