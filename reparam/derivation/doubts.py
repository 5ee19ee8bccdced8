"""What a verdict rests on, beyond the model's formulas: notes for its reader."""

import itertools

import numpy as np
import sympy as sp

from reparam.derivation.integrals import terms_with_data
from reparam.derivation.rank import SURE, Structure
from reparam.parser import formulas
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget

# Tuned choices. A singular value under _SMALL, and _ISOLATED times under the one before it, is what
# an approximation leaves. Ill-conditioning lowers them more gradually.
_SMALL, _ISOLATED = 1e-5, 300
_CLEAR = 10  # times its error, above which a singular value surely counts
_ROUGH = 1e-2  # a solver's error, with its margin, that could hide any real singular value
_NODES = 6  # long decimal numbers in a formula, from which it may hold a quadrature rule
_LISTED, _SQUARE = 8, 4  # the most means that are named, and moments whose determinant is shown

_APPROXIMATED = (
    "That is what fixed steps of a solver or a quadrature leave, and columns that are collinear "
    "but for rounding. If finer steps or more digits lower that value, it is no identification."
)
_COLLINEAR = (
    "Some columns may be collinear but for rounding, which is no identification. If they are only "
    "far from zero, as calendar years are, centre them."
)


def why_unsure(structure: Structure) -> str | None:
    """Why the rank may be another, if it may."""
    rank, model = structure.rank, structure.probe.model
    last, noise = structure.spectrum[rank - 1] if rank else np.inf, structure.noise
    if noise > SURE and (last < _CLEAR * noise or noise > _ROUGH):
        return (
            f"The rank is unsure: the least singular value that was counted is {last:.2g}, and the "
            f"solver's or quadrature's error could explain {noise:.2g}. Tighten its tolerance."
        )
    if not model.outputs or _has_a_rule(structure):
        values, cause = structure.usual_spectrum[:rank], _APPROXIMATED
    elif structure.probe.own is not None:  # columns that are nearly collinear are so at every point
        values, cause = structure.spectrum[:rank], _COLLINEAR
    else:
        return None
    faint = (values[1:] < _SMALL) & (values[:-1] > _ISOLATED * values[1:])
    if not faint.any():
        return None
    lower = int(faint.argmax()) + 1
    return (
        f"The rank is unsure: the singular values fall from {values[lower - 1]:.2g} to "
        f"{values[lower]:.2g}, so it may be {lower}. {cause}"
    )


def _has_a_rule(structure: Structure) -> bool:
    numbers = (node for node in graph.nodes(structure.probe.model.outputs) if node.is_Float)
    return sum(len(repr(float(number))) > 12 for number in numbers) >= _NODES


def notes_on(structure: Structure) -> list[str]:
    """Each as a few sentences."""
    probe, found = structure.probe, [why_unsure(structure)]
    if structure.d_pi and structure.spectrum[structure.rank] > SURE:
        found.append(
            f"A singular value of {structure.spectrum[structure.rank]:.2g} counts as zero, since "
            f"the solver's or quadrature's error could explain up to {structure.noise:.2g}."
        )
    if probe.own is not None:
        found.append("The structure was read on your rows, and may differ on others.")
    if cancelled := probe.model.cancelled:
        columns = f" Its other names are {', '.join(probe.model.columns)}." * bool(
            probe.model.columns
        )
        found.append(f"The model does not depend on {', '.join(cancelled)} at all.{columns}")
    if structure.narrowed and not probe.holds:
        found.append(
            "Over most of its bounds the model is flat to rounding error in some parameter, so its "
            "structure was read on another scale. Bounds closer to plausible values would help."
        )
    if not structure.is_lost_by_row:
        found.append(
            "pi is lost only because the moments hold: it still moves them on each row, by "
            "multiples of each other. So the limit theory of robust Wald tests and type2 does not "
            "apply, and the default test is calibrated."
        )
    return list(filter(None, found))


def dependence(structure: Structure) -> str | None:
    """For moments, what the mean Jacobian takes from the distribution of the data."""
    if not structure.probe.holds or not structure.rank or not (means := needed_means(structure)):
        return None
    words = (
        "The rank is that for a typical distribution of the data in which the moments hold. It "
        f"depends on {means}, and can be lower for a particular one"
    )
    condition = Budget(0.5).attempt("", 0.5, lambda: _determinant(structure))
    if condition is None:
        return f"{words}, as when an instrument is unrelated to its regressor."
    return f"{words}: it is lower where {condition} = 0."


def needed_means(structure: Structure) -> str:
    """What the mean Jacobian holds, in words. It is empty if that is free of the data."""
    model = structure.probe.model
    if not model.outputs:
        return f"the distribution of {', '.join(model.columns)}"
    forms, mu = terms_with_data(structure.outputs, model.column_symbols), set(structure.mu)
    pairs = itertools.chain.from_iterable(forms[output].items() for output in structure.outputs)
    terms = [t for t, c in pairs if t != 1 and graph.symbols_in([t, c]) & mu]
    terms = sorted(set(terms), key=lambda term: (graph.size(term), str(term)))
    if len(terms) > _LISTED or graph.symbols_in(terms) & mu:
        held = graph.symbols_in(terms)
        return f"the distribution of {', '.join(c.name for c in model.column_symbols if c in held)}"
    return ", ".join(f"E[{formulas.text(term)}]" for term in terms)


def _determinant(structure: Structure) -> str | None:
    """Its factors that hold data, for a small square Jacobian that is linear in plain means."""
    outputs, mu = structure.outputs, structure.mu
    if structure.d_pi or not len(outputs) == len(mu) <= _SQUARE:
        return None
    forms = terms_with_data(outputs, structure.probe.model.column_symbols)
    means = {t: sp.Symbol(f"E[{formulas.text(t)}]") for o in outputs for t in forms[o] if t != 1}
    if graph.symbols_in(means) & set(mu):
        return None
    expected = [sp.Add(*(c * means.get(t, 1) for t, c in forms[o].items())) for o in outputs]
    factors = sp.Mul.make_args(sp.factor(sp.Matrix(expected).jacobian(mu).det(method="laplace")))
    kept = [factor for factor in factors if factor.has(*means.values())]
    return str(sp.Mul(*kept)) if kept else None
