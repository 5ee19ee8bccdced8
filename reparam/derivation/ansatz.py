"""First integrals that are linear combinations of given functions.

Being constant along the curves is linear in the coefficients, so they are the null space of one
numerical matrix, with a row for each null vector at each of many points.
"""

import itertools
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.derivation.rank import LEAST_TURN, NullSpaces, Structure
from reparam.numerics.floors import TINY
from reparam.symbolic import graph

LOG_LINEAR = "a scaling or a flow that is linear in logarithms"
POLYNOMIAL = "a polynomial or rational ansatz"

# Tuned choices, which no theory fixes. The first two bound the time that a search takes.
_MAX_FEATURES = 250
_MAX_PARTS = 20
_SIGN_POINTS = 200  # at which a factor must keep one sign to have a logarithm
_SPARE_ROWS = 5  # equations beyond the number of features, without which a null vector is chance
_CONSTANT = 1e-11  # a singular value of the scaled drift that counts as zero
_CONSTANT_IN_QUADRATURE = 1e-8  # the same where an integral is approximated
_PIVOT = 1e-6  # the least pivot in the echelon form
_NEGLIGIBLE = 1e-7  # a coefficient, over its row's largest, that is set to zero
_DENOMINATOR, _ROUNDING = 100, 1e-8  # a coefficient this near to so simple a fraction is made exact


def log_linear(
    structure: Structure, parts: Sequence[sp.Expr], null: NullSpaces | None = None
) -> list[sp.Expr]:
    """Products of powers, and sums of terms and logarithms, with identified exponents."""
    (moving, still), null = _split(structure), null or _many_points(structure)
    bases = list(dict.fromkeys([*moving, *_varying(structure, parts)]))
    points = structure.points(_SIGN_POINTS)[:, structure.free]
    values = numeric.vectorize(structure.mu, bases)(points)
    signed = [-b if (v < 0).all() else b for b, v in zip(bases, values.T, strict=True)]
    one_sign = np.asarray((values > 0).all(axis=0) | (values < 0).all(axis=0))
    atomic = [not (base.is_Mul or base.is_Pow or isinstance(base, sp.exp)) for base in bases]
    positive = list(itertools.compress(signed, one_sign & np.array(atomic, dtype=bool)))
    found, exponents = [], list(dict.fromkeys([*still, *_exponents(structure, still)]))
    for factors, multipliers in (
        (list(itertools.compress(signed, atomic)), []),
        (positive, exponents),
    ):
        pairs = list(itertools.product([sp.S.One, *multipliers], factors))[:_MAX_FEATURES]
        for row in _combinations(structure, [m * sp.log(f) for m, f in pairs], null):
            whole = 1 if multipliers else sp.ilcm(1, 1, *(c.q for c in row if c.is_Rational))
            powers = zip(row, pairs, strict=True)
            found.append(sp.Mul(*(f ** (c * m * whole) for c, (m, f) in powers)))
    terms = [*(base for base in bases if not base.is_Add), *map(sp.log, positive)]
    mixed = [m * term for m in (sp.S.One, *still) for term in terms][:_MAX_FEATURES]
    return _by_size(found) + _sums(structure, mixed, null)


def _exponents(structure: Structure, still: list[sp.Symbol]) -> list[sp.Expr]:
    """The model's own exponents that hold only identified parameters, such as r/r1."""
    powers = (node.exp.as_coeff_Mul()[1] for node in graph.nodes(structure.outputs) if node.is_Pow)
    return [e for e in powers if e.free_symbols and e.free_symbols <= set(still)][:_MAX_PARTS]


def rational(structure: Structure, parts: Sequence[sp.Expr]) -> Iterator[list[sp.Expr]]:
    """Polynomials of rising degree, then polynomials over a parameter or a sum in the model.

    An integral hides its sums, so 1 + s^2 is tried too, which is the variance of a latent index.
    """
    (moving, still), null = _split(structure), _many_points(structure)
    for degree in (2, 3, 4):
        yield _polynomials(structure, moving, still, degree, null)
    numerators = [sp.S.One, *_monomials([*moving, *still], 2)][:_MAX_FEATURES]
    hidden = [1 + s**2 for s in moving] if structure.probe.model.finer_outputs else []
    written = [part for part in _varying(structure, parts) if part.is_Add]
    for denominator in [*moving, *hidden, *written][:_MAX_PARTS]:
        quotients = [n / denominator for n in numerators]
        sums = _sums(structure, [q for q in quotients if graph.symbols_in([q]) & set(moving)], null)
        yield [
            sp.Add(*(term * denominator for term in sp.Add.make_args(s))) / denominator
            for s in sums
        ]


def simpler(structure: Structure, zeta: Sequence[sp.Expr]) -> Iterator[tuple[str, list[sp.Expr]]]:
    """Candidates that may be shorter than a complete `zeta`, and where they come from."""
    coupled, null = [z for z in zeta if not z.is_Symbol], _curves_of(structure, zeta)
    if not len(null.theta):
        return
    size = graph.sizes(coupled)
    parts = sorted(
        (p for p in size if isinstance(p, sp.Expr) and p.free_symbols), key=size.__getitem__
    )
    yield LOG_LINEAR, log_linear(structure, parts, null)
    if all(z.is_rational_function() for z in coupled):
        (moving, still), held = _split(structure), graph.symbols_in(coupled)
        still = [symbol for symbol in still if symbol in held]
        for degree in (2, 3):
            yield POLYNOMIAL, _polynomials(structure, moving, still, degree, null)


def low_degree_sums(polynomials: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Sums of `polynomials` with the least degrees, as margins are of the cells of a table."""
    forms = [sp.expand(polynomial).as_coefficients_dict() for polynomial in polynomials]
    monomials = sorted(
        {monomial for form in forms for monomial in form if monomial != 1},
        key=lambda m: (sum(m.as_powers_dict().values()), str(m)),
    )
    if not monomials:
        return []
    matrix = np.array([[float(form.get(m, 0)) for m in monomials] for form in forms])
    _, values, right = np.linalg.svd(matrix, full_matrices=False)
    return [
        sp.Add(*(_exact(c) * m for c, m in zip(row, monomials, strict=True) if c))
        for row in _echelon(right[values > _PIVOT * values[0]])
    ]


def _curves_of(structure: Structure, zeta: Sequence[sp.Expr]) -> NullSpaces:
    """The null spaces from the gradients of `zeta`, which cost far less than the model's."""
    theta = structure.points(_point_count(structure), seed=1)
    gradient, magnitude = structure.gradients(zeta, theta)
    usable, scale = (
        np.isfinite(gradient + magnitude).all(axis=(1, 2)),
        structure.space.width[structure.free],
    )
    size = np.linalg.norm(magnitude[usable] * scale, axis=2, keepdims=True)
    _, values, right = np.linalg.svd(gradient[usable] * scale / (size + TINY))
    clear = values[:, -1] > _PIVOT
    tolerance = np.maximum(LEAST_TURN, 1e-13 / values[clear, -1])
    basis = right[clear, len(zeta) :].swapaxes(1, 2)
    return NullSpaces(theta[usable][clear], np.tile(scale, (len(basis), 1)), basis, tolerance)


def _polynomials(
    structure: Structure,
    moving: list[sp.Symbol],
    still: list[sp.Symbol],
    degree: int,
    null: NullSpaces,
) -> list[sp.Expr]:
    monomials = [m for m in _monomials([*moving, *still], degree) if m.has(*moving)]
    return _sums(structure, monomials[:_MAX_FEATURES], null)


def _split(structure: Structure) -> tuple[list[sp.Symbol], list[sp.Symbol]]:
    moving = list(itertools.compress(structure.mu, structure.moving))
    return moving, [s for s in structure.mu if s not in moving][:_MAX_PARTS]


def _varying(structure: Structure, parts: Sequence[sp.Expr]) -> list[sp.Expr]:
    return list(itertools.compress(parts, ~structure.invariant(parts)))[:_MAX_PARTS]


def _monomials(symbols: Sequence[sp.Symbol], degree: int) -> list[sp.Expr]:
    products = (itertools.combinations_with_replacement(symbols, k + 1) for k in range(degree))
    chosen = itertools.islice(itertools.chain(*products), 4 * _MAX_FEATURES)
    return [sp.Mul(*factors) for factors in chosen]


def _by_size(expressions: list[sp.Expr]) -> list[sp.Expr]:
    return sorted((e for e in expressions if not e.is_number), key=graph.size)


def _sums(structure: Structure, features: list[sp.Expr], null: NullSpaces) -> list[sp.Expr]:
    rows = _combinations(structure, features, null)
    return _by_size([sp.Add(*(c * f for c, f in zip(row, features, strict=True))) for row in rows])


@lru_cache(maxsize=1)
def _many_points(structure: Structure) -> NullSpaces:
    return structure.null_spaces(structure.points(_point_count(structure), seed=1))


def _point_count(structure: Structure) -> int:
    return 40 + 2 * _MAX_FEATURES // structure.d_pi


def _combinations(
    structure: Structure, features: list[sp.Expr], null: NullSpaces
) -> list[list[sp.Number]]:
    """A sparse basis of the coefficients with which `features` sum to a first integral."""
    gradient, magnitude = structure.gradients(features, null.theta)
    usable = np.isfinite(gradient + magnitude).all(axis=(1, 2))
    if not features or usable.sum() * structure.d_pi < len(features) + _SPARE_ROWS:
        return []
    scale, basis = null.scale[usable, None], null.basis[usable]
    size = np.linalg.norm(magnitude[usable] * scale, axis=2, keepdims=True)
    unit = np.maximum(np.median(size, axis=0), TINY)
    tolerance = null.tolerance[usable, None, None]
    weight = (size / unit).max(axis=1, keepdims=True) * tolerance / LEAST_TURN
    drift = (gradient[usable] * scale) @ basis / unit / weight
    _, values, right = np.linalg.svd(np.concatenate(drift.swapaxes(1, 2)), full_matrices=False)
    limit = _CONSTANT_IN_QUADRATURE if structure.probe.model.finer_outputs else _CONSTANT
    rows = _echelon(right[values < limit]) / unit[:, 0]
    return [[_exact(c / row[np.flatnonzero(row)[0]]) for c in row] for row in rows]


def _echelon(rows: np.ndarray) -> np.ndarray:
    """A basis in which each row ends as early as it can, so that simple features come first."""
    rows, left = rows.copy(), list(range(len(rows)))
    for column in reversed(range(rows.shape[1])):
        if left and np.abs(rows[left, column]).max() > _PIVOT:
            pivot = left.pop(int(np.abs(rows[left, column]).argmax()))
            row = rows[pivot] / rows[pivot, column]
            rows -= np.outer(rows[:, column], row)
            rows[pivot] = row
    sizes = np.abs(rows)
    return np.where(sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True), rows, 0.0)


def _exact(value: float) -> sp.Number:
    for guess in (Fraction(value).limit_denominator(_DENOMINATOR), Fraction(f"{value:.3g}")):
        if abs(guess - value) <= _ROUNDING * abs(value):
            return sp.Rational(guess.numerator, guess.denominator)
    return sp.Float(value)
