"""Derivatives for a standalone module that runs on NumPy: forward mode, to the second order.

The text after the marker is pasted into the module, which supplies the names declared here.
"""

import itertools
from typing import Any

import numpy as np

_terms: Any = None
_to_original: Any = None

# ---


class _Jet:
    """A value with its nonzero derivatives: first[i], and second[i, j] for i <= j.

    `second` is None where second derivatives are not wanted.
    """

    __array_ufunc__ = None  # so that NumPy leaves array * jet to the jet

    def __init__(self, value: Any, first: dict[int, Any], second: dict[Any, Any] | None) -> None:
        self.value, self.first, self.second = value, first, second

    def __add__(self, other: Any) -> "_Jet":
        return _chain_rule(self.value + _value(other), [self, other], [1.0, 1.0], {})

    def __mul__(self, other: Any) -> "_Jet":
        a, b = self.value, _value(other)
        return _chain_rule(a * b, [self, other], [b, a], {(0, 1): 1.0})

    def __pow__(self, n: int) -> "_Jet":
        x, curvature = self.value, n * (n - 1) * self.value ** (n - 2)
        return _chain_rule(x**n, [self], [n * x ** (n - 1)], {(0, 0): curvature})

    def __rtruediv__(self, other: Any) -> Any:
        return other * self**-1

    def __neg__(self) -> "_Jet":
        return self * -1.0

    def __sub__(self, other: Any) -> "_Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "_Jet":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Any) -> Any:
        return self.value < _value(other)

    def __le__(self, other: Any) -> Any:
        return self.value <= _value(other)

    def __gt__(self, other: Any) -> Any:
        return self.value > _value(other)

    def __ge__(self, other: Any) -> Any:
        return self.value >= _value(other)

    def __eq__(self, other: Any) -> Any:
        return self.value == _value(other)

    def __ne__(self, other: Any) -> Any:
        return self.value != _value(other)

    def sum(self) -> "_Jet":
        """The sum over rows, of a jet in which every part has one entry for each row."""
        first = {i: part.sum() for i, part in self.first.items()}
        second = self.second and {pair: part.sum() for pair, part in self.second.items()}
        return _Jet(self.value.sum(), first, second)


def _value(x: Any) -> Any:
    """`x` without its derivatives."""
    return x.value if isinstance(x, _Jet) else x


def _jet(x: Any) -> _Jet:
    return x if isinstance(x, _Jet) else _Jet(x, {}, {})


def _variables(point: Any, order: int) -> list[Any]:
    """The entries of `point`, set to carry derivatives up to `order`."""
    if not order:
        return list(point)
    return [_Jet(x, {i: 1.0}, {} if order == 2 else None) for i, x in enumerate(point)]


def _chain_rule(value: Any, arguments: Any, slopes: Any, curvatures: dict[Any, Any]) -> _Jet:
    """The jet of f(arguments), from f's partials slopes[p] and curvatures[p, q] for p <= q."""
    jets = [_jet(argument) for argument in arguments]
    first: dict[int, Any] = {}
    for jet, slope in zip(jets, slopes, strict=True):
        for i, part in jet.first.items():
            first[i] = first.get(i, 0.0) + slope * part
    if any(jet.second is None for jet in jets):
        return _Jet(value, first, None)
    second: dict[Any, Any] = {}
    for jet, slope in zip(jets, slopes, strict=True):
        for pair, part in (jet.second or {}).items():
            second[pair] = second.get(pair, 0.0) + slope * part
    for (p, q), curvature in {**curvatures, **{k[::-1]: c for k, c in curvatures.items()}}.items():
        for (i, u), (j, v) in itertools.product(jets[p].first.items(), jets[q].first.items()):
            if i <= j:
                second[i, j] = second.get((i, j), 0.0) + u * v * curvature
    return _Jet(value, first, second)


def _for_jets(function: Any, rules: dict[tuple[float | None, ...], Any]) -> Any:
    """`function`, extended to jets.

    Each key gives the constant arguments of a call, with None for the others. Its rule returns
    the first partials in those others, then the upper triangle of the second.
    """

    def fits(key: Any, arguments: Any) -> bool:
        return len(key) == len(arguments) and all(
            fixed is None or not isinstance(x, _Jet) and np.allclose(x, fixed, 1e-14, 0)
            for fixed, x in zip(key, arguments, strict=True)
        )

    def call(*arguments: Any) -> Any:
        value = function(*map(_value, arguments))
        if not any(isinstance(x, _Jet) for x in arguments):
            return value
        key = next(key for key in rules if fits(key, arguments))
        free = [x for fixed, x in zip(key, arguments, strict=True) if fixed is None]
        partials, count = rules[key]([_value(x) for x in free]), len(free)
        pairs = itertools.combinations_with_replacement(range(count), 2)
        curvatures = dict(zip(pairs, partials[count:], strict=True))
        return _chain_rule(value, free, partials[:count], curvatures)

    return call


def where(condition: Any, a: Any, b: Any) -> Any:
    if not isinstance(a, _Jet) and not isinstance(b, _Jet):
        return np.where(condition, a, b)
    a, b = _jet(a), _jet(b)

    def choose(u: Any, v: Any) -> Any:
        return {k: np.where(condition, u.get(k, 0.0), v.get(k, 0.0)) for k in u.keys() | v.keys()}

    second = None if a.second is None or b.second is None else choose(a.second, b.second)
    return _Jet(np.where(condition, a.value, b.value), choose(a.first, b.first), second)


def power(base: Any, exponent: Any) -> Any:
    x, p = _value(base), _value(exponent)
    if not isinstance(base, _Jet) and not isinstance(exponent, _Jet):
        return np.float_power(x, p)

    def part(k: int, q: Any) -> Any:
        """x**q * log(x)**k. At x = 0 a huge number stands for infinity, which zero can cancel."""
        at_zero = np.where(q > 0, 0.0, (-1) ** k * 1e100)
        value = np.float_power(x, q) * (np.log(x) ** k if k else 1.0)
        return np.where((x == 0) & ((q != 0) | (k > 0)), at_zero, value)

    curvatures = {
        (0, 0): p * (p - 1) * part(0, p - 2),
        (0, 1): part(0, p - 1) + p * part(1, p - 1),
        (1, 1): part(2, p),
    }
    slopes = [p * part(0, p - 1), part(1, p)]
    return _chain_rule(np.float_power(x, p), [base, exponent], slopes, curvatures)


def sqrt(x: Any) -> Any:
    return power(x, 0.5) if isinstance(x, _Jet) else np.sqrt(x)


def _linearize(function: Any, point: Any) -> tuple[Any, Any]:
    """The list that `function` returns as one vector, and its Jacobian."""
    jets = [_jet(entry) for entry in function(_variables(point, 1))]
    values = np.array([jet.value for jet in jets])
    jacobian = np.zeros((*values.shape, len(point)))
    for k, jet in enumerate(jets):
        for i, part in jet.first.items():
            jacobian[k, ..., i] = part
    return values.ravel(), jacobian.reshape(values.size, len(point))


def implicitly(residuals: Any, known: Any, search: Any) -> Any:
    """The root that `search` finds. Each Newton step from it makes one more derivative exact."""
    given = [_value(x) for x in known]
    root = search(given, quick=True)
    root = search(given) if np.isnan(root).any() else root
    if not any(isinstance(x, _Jet) for x in known):
        return root
    jacobian = _linearize(lambda x: residuals(x, given), root)[1]
    regular = np.isfinite(jacobian).all() and np.linalg.slogdet(jacobian).sign != 0
    inverse = np.linalg.inv(jacobian) if regular else np.full_like(jacobian, np.nan)
    for _ in range(2):
        gaps = residuals(root, known)
        moves = [sum(w * gap for w, gap in zip(row, gaps, strict=True)) for row in inverse]
        root = [x - move for x, move in zip(root, moves, strict=True)]
    return root


def _numbers(given: Any) -> Any:
    return np.asarray(given, dtype=float)


@np.errstate(all="ignore")
def _objective(order: int, new: Any, table: Any, mass: Any, weighting: Any) -> Any:
    """The criterion, or its derivative of the given order."""
    d, theta = len(new), _to_original(_variables(new, order))
    step = max(100, 1_000_000 // d**order)  # rows at a time, to bound the memory of the jets
    parts = (slice(start, start + step) for start in range(0, len(mass), step))
    sums = [[(mass[part] * term).sum() for term in _terms(theta, table[:, part])] for part in parts]
    mean = [sum(column) for column in zip(*sums, strict=True)]
    total = _jet(mean[0])
    if weighting is not None:
        g = np.array([_value(entry) for entry in mean])
        curvatures = {(p, q): w for (p, q), w in np.ndenumerate(weighting) if p <= q and w}
        total = _chain_rule(g @ weighting @ g / 2, mean, weighting @ g, curvatures)
    if not order:
        return np.array(total.value)
    result = np.zeros((d,) * order)
    for place, part in (total.first if order == 1 else total.second or {}).items():
        result[place] = part
    result = result if order == 1 else result + np.triu(result, 1).T
    return result if np.isfinite(total.value) else result * np.nan


@np.errstate(all="ignore")
def _moment_rows(new: Any, table: Any) -> Any:
    terms = _terms(_to_original(new), table)
    return np.stack([np.broadcast_to(term, table.shape[1:]) for term in terms], axis=1)


@np.errstate(all="ignore")
def _score_rows(new: Any, table: Any) -> Any:
    ones = np.ones(table.shape[1])
    values, slopes = _linearize(lambda x: [ones * _terms(_to_original(x), table)[0]], new)
    return np.where(np.isfinite(values)[:, None], -slopes, np.nan)


@np.errstate(all="ignore")
def _mapped(direction: Any, points: Any) -> Any:
    result = np.empty_like(points)
    for place in np.ndindex(points.shape[:-1]):
        result[place] = direction(points[place])
    return result
