"""Han and McCloskey's Algorithm 3.1: from a model to coordinates (beta, zeta, pi)."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.compiler.chain import Chain, Formula, Root
from reparam.derivation import charts, doubts
from reparam.derivation.branches import Branches
from reparam.derivation.coordinates import choose_pi, choose_pi_numerically
from reparam.derivation.given import from_given_h
from reparam.derivation.integrals import Integrals, first_integrals, written_integrals
from reparam.derivation.inverse import invert
from reparam.derivation.jacobians import Probe
from reparam.derivation.jumps import switches
from reparam.derivation.own_rows import own_rows
from reparam.derivation.rank import Structure
from reparam.derivation.reduction import shortened
from reparam.derivation.result import Reparameterization
from reparam.derivation.verify import changes_with_pi
from reparam.errors import AssumptionError, ModelError, NothingFails, check_choice
from reparam.model import fields
from reparam.model.aliases import Data, Function, Names
from reparam.model.base import Model, check_model
from reparam.model.failure import describe_beta
from reparam.model.function import FunctionModel, up_to_date
from reparam.model.space import describe_point
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget

_SECONDS = 8.0  # that sympy's open-ended solvers may waste in one derivation
_BRANCH_POINTS, _BRANCH_STARTS = 40, 6  # at which other solutions for h are sought, and from which


def derive(
    model: Model,
    *,
    pi: Names | None = None,
    method: str = "symbolic",
    h: Mapping[Any, Function] | None = None,
    data: Data | None = None,
) -> Reparameterization:
    """Find what `model` identifies when beta is at its failure value, and what it does not.

    The answer is a change of coordinates, mu = h(zeta, pi), for the parameters mu other than beta.
    At the failure value the model depends on zeta and is free of pi. No data are needed.

    Args:
        model: Any model. If it has no beta, the result describes what it identifies anywhere.
        pi: The parameters that are to index the unidentified directions. With `h`, the names of
            those of its coordinates that do.
        method: "symbolic" finds closed forms where it can and numerical ones where it cannot.
            "numeric" integrates the null vector fields, as is always done for a `FunctionModel`.
        h: Your own solution: a mapping from parameters to expressions in new coordinates.
        data: Your own rows, on which to read the model in place of random ones. A regression's
            outcome is not needed.

    Returns:
        The coordinates, with the maps to and from them. Print it to see the formulas.

    Raises:
        ModelError: Nothing fails at beta, the rank cannot be told from rounding error, or `pi` or
            `h` does not suit the model.
        AssumptionError: What is lost depends on the data, or the model jumps as a lost parameter
            changes.
        DataError: `data` cannot be read, or lacks a column.

    References:
        Han and McCloskey, Algorithm 3.1.

    Example:
        >>> # help(rp) defines model
        >>> rp.derive(model).pi
        (t,)
    """
    check_model(model)
    model = up_to_date(model)
    check_choice("method", method, ("symbolic", "numeric"))
    rows = None if data is None else own_rows(model, data)
    if h is not None:
        if method == "numeric":
            raise ModelError('Give either h= or method="numeric", not both.')
        return _finished(from_given_h(_checked(Probe(model, rows)), h, pi, Budget(_SECONDS)))
    if pi is not None:
        pi = tuple(fields.find_parameter(s, model.parameters, "pi") for s in fields.as_list(pi))
    if rows is not None:
        return derive_on(Probe(model, rows), pi, method)
    return _derive_once(model, pi, method)


def derive_for(model: Model, table: np.ndarray) -> Reparameterization:
    """`derive`, on the rows of `table` [columns, rows] if random ones will not do."""
    try:
        return derive(model)
    except ModelError:
        if not isinstance(model, FunctionModel):
            raise
        return derive_on(Probe(model, table.T), None, "numeric")


def with_own_pi(rep: Reparameterization) -> Reparameterization:
    """`rep`, or if the user chose another pi, one whose pi are among the model's parameters."""
    if rep.pi_positions is not None:
        return rep
    probe = rep.structure.probe
    return derive(rep.model) if probe.own is None else derive_on(probe, None, "symbolic")


@lru_cache(maxsize=32)
def _derive_once(model: Model, pi: tuple[sp.Symbol, ...] | None, method: str) -> Reparameterization:
    return derive_on(Probe(model), pi, method)


def derive_on(probe: Probe, pi: Sequence[sp.Symbol] | None, method: str) -> Reparameterization:
    """The reparameterization of the model of `probe`, as its rows of data show it."""
    structure, budget = _checked(probe), Budget(_SECONDS)
    if pi and not structure.d_pi:
        raise ModelError("pi= was given, but this model identifies all of its parameters.")
    if structure.d_pi and (method == "numeric" or isinstance(probe.model, FunctionModel)):
        return _finished(_by_flows(structure, pi, ()))
    integrals = first_integrals(structure, budget)
    if integrals.complete:
        return _finished(_by_best_formulas(integrals, pi, budget))
    notes = ("No first integrals were found in symbols.", *_lapses(budget))
    return _finished(_by_flows(structure, pi, notes))


def _finished(rep: Reparameterization) -> Reparameterization:
    """`rep` with its notes, unless a parameter that it calls lost moves a step of the model."""
    structure = rep.structure
    rep = replace(rep, notes=(*rep.notes, *doubts.notes_on(structure)))
    if not rep.d_pi or not rep.model.outputs:
        return rep
    steps = switches(structure.outputs, itertools.compress(structure.mu, structure.moving))
    steps = list(itertools.compress(steps, ~structure.invariant(steps)))
    if steps and changes_with_pi(rep, structure.points(50, seed=6)).any():
        held = graph.symbols_in(steps)
        raise AssumptionError(
            f"The model jumps as {', '.join(s.name for s in structure.mu if s in held)} changes, "
            "so its Jacobian does not show what is identified. Smooth the step, say with "
            'logistic(), or write it as moments and use quasi_jacobian and statistic="ar".'
        )
    return rep


def _checked(probe: Probe) -> Structure:
    model = probe.model
    structure = Structure(probe, model.failure)
    where = ""
    if model.beta:
        where = f" at {describe_beta(model.beta)}"
    if not structure.free:
        raise ModelError("Every parameter is in beta, so none is left to lose identification.")
    if structure.blurred:
        raise ModelError(
            f"The Jacobian is too ill-conditioned{where} to tell its rank from rounding error. "
            "Centre and scale the columns and parameters that are nearly collinear, such as powers "
            "of a calendar year."
        )
    if structure.mean_rank < structure.rank:
        unvaried = np.ptp(probe.tables[0], axis=0) == 0
        constant = ", ".join(itertools.compress(model.columns, unvaried))
        cause = f" Your rows have one value of {constant}." if constant else ""
        raise AssumptionError(
            f"Assumption Jac fails{where}: the mean moments have a Jacobian of rank "
            f"{structure.mean_rank} in {len(structure.free)} parameters, and its null space "
            f"depends on the data, through {doubts.needed_means(structure)}. So no fixed change of "
            f"coordinates removes it.{cause} Add moments, or fit the model without a beta and use "
            'quasi_jacobian and statistic="ar".'
        )
    if model.beta and (not structure.d_pi or structure.is_usual):
        stay = (
            "are as well identified there as anywhere"
            if structure.d_pi
            else "stay identified there"
        )
        raise NothingFails(
            f"Nothing fails{where}: the other parameters {stay}, so this is no beta. Leave it out, "
            "since the default sets need none, or let find_beta(model) propose one."
        )
    return structure


def _lapses(budget: Budget) -> list[str]:
    return [
        f"sympy ran out of time {task}, so another route took over."
        for task in budget.ran_out
        if task
    ]


def _coordinates(model: Model, zeta: Sequence[sp.Expr | None]) -> list[sp.Symbol]:
    """A symbol for each entry of zeta: the parameter itself, or a name that is not taken."""
    taken = {*model.names, *model.columns}
    names = (name for k in itertools.count(1) if (name := f"zeta{k}") not in taken)
    return [z if z is not None and z.is_Symbol else sp.Symbol(next(names)) for z in zeta]


def _by_best_formulas(
    integrals: Integrals, wanted: Sequence[sp.Symbol] | None, budget: Budget
) -> Reparameterization:
    """With the shortest zeta that tells models apart, and loses nothing beside the longer one."""
    short = shortened(integrals, budget)
    rep, fixes_the_model = _by_formulas(short, wanted, budget)
    if short.found != integrals.found and not (fixes_the_model and rep.method == "symbolic"):
        longer, fixes_too = _by_formulas(integrals, wanted, budget)
        if (fixes_too, longer.method == "symbolic") > (fixes_the_model, rep.method == "symbolic"):
            rep, fixes_the_model = longer, fixes_too
    if not fixes_the_model and (written := written_integrals(integrals.structure)).complete:
        longest, fixes_too = _by_formulas(written, wanted, budget)
        if fixes_too:
            return longest
    note = "Distant points can share their zeta and still differ as models, so zeta is only local."
    return rep if fixes_the_model else replace(rep, notes=(*rep.notes, note))


def _by_formulas(
    integrals: Integrals, wanted: Sequence[sp.Symbol] | None, budget: Budget
) -> tuple[Reparameterization, bool]:
    """The coordinates, and whether all the points that share them are one model."""
    structure, zeta = integrals.structure, integrals.found
    model = structure.probe.model
    pi, regular = choose_pi(structure, zeta, wanted) if structure.d_pi else ([], True)
    names = _coordinates(model, zeta)
    coordinates = [*charts.beta_symbols(model), *names, *pi]
    coupled = {name: z for name, z in zip(names, zeta, strict=True) if name != z}
    stable = numeric.stabilize(coupled.values(), model.parameters)
    formulas = [Formula(name, z) for name, z in zip(coupled, stable, strict=True)]
    to_beta, from_beta = charts.relation_steps(model)
    to_new = Chain(list(model.parameters), [*to_beta, *formulas], coordinates)
    unknowns = [s for s in structure.mu if s not in coordinates]
    held = graph.symbols_in(coupled.values())
    involved = [s for s in structure.mu if s in held]
    ordinary = structure.points(200 if len(coordinates) < 40 else 20, seed=5)
    points = np.concatenate([ordinary, charts.delicate_points(structure, involved)])
    known = charts.witnesses(to_new, points, len(ordinary), model.parameters, model.space.width)
    inverse = invert(list(coupled.values()), list(coupled), unknowns, known, budget)
    closed = inverse.written_out(unknowns)
    h = tuple(closed.get(s) if s in unknowns else s for s in structure.mu)
    to_original = Chain(coordinates, [*inverse.steps, *from_beta], list(model.parameters))
    fixes_the_model = True
    # A closed form returned every witness, and a monotone function of one unknown has one root.
    if any(isinstance(s, Root) and (len(s.unknowns) > 1 or not regular) for s in inverse.steps):
        branches, theta = Branches(structure, to_new), ordinary[:_BRANCH_POINTS]
        apart, differs = branches.others(
            theta, branches.inside(to_new.evaluate(theta), _BRANCH_STARTS)
        )
        regular, fixes_the_model = regular and not apart.any(), not differs.any()
    rep = Reparameterization(
        model=model,
        coordinates=tuple(coordinates),
        zeta=tuple(zeta),
        pi=tuple(pi),
        h=h,
        method="mixed" if None in h else "symbolic",
        notes=tuple(dict.fromkeys(_lapses(budget))),
        structure=structure,
        chart=charts.FormulaChart(to_new, to_original, to_new),
        solution=inverse.formulas,
        sources=tuple(integrals.sources),
        regular=regular,
    )
    return rep, fixes_the_model


def _by_flows(
    structure: Structure, wanted: Sequence[sp.Symbol] | None, notes: tuple[str, ...]
) -> Reparameterization:
    from reparam.derivation.flows import FlowChart

    model = structure.probe.model
    pi = choose_pi_numerically(structure, wanted).pi
    h = [
        s if s in pi or not moves else None
        for s, moves in zip(structure.mu, structure.moving, strict=True)
    ]
    zeta = [entry for entry in h if entry not in pi]
    chart = FlowChart(structure, pi)
    reference = describe_point(pi, chart.reference)
    rest = [s for s in structure.mu if s not in pi]
    return Reparameterization(
        model=model,
        coordinates=(*charts.beta_symbols(model), *_coordinates(model, zeta), *pi),
        zeta=tuple(zeta),
        pi=tuple(pi),
        h=tuple(h),
        method="numeric",
        notes=notes,
        structure=structure,
        chart=chart,
        sources=tuple(
            "a parameter" if z is not None else f"the value of {s} where the curve has {reference}"
            for s, z in zip(rest, zeta, strict=True)
        ),
    )
