"""Small designs for the tests that need no beta, and their statistics written out in NumPy."""

import numpy as np
from scipy import optimize

import reparam as rp

FREE = (-np.inf, np.inf)
INSTRUMENTS = ("z1", "z2", "z3", "1")


def linear_model(instruments=INSTRUMENTS, b=FREE, c=FREE):
    return rp.MomentModel([f"{z}*(y - b*x - c)" for z in instruments], {"b": b, "c": c})


def linear_data(n=400, strength=0.4, b=1.0, seed=0):
    """Heteroskedastic, with columns for clusters, weights and counts."""
    rng = np.random.default_rng(seed)
    z1, z2, z3, v, e = rng.normal(size=(5, n))
    x = strength * (z1 + z2 - z3) + v
    y = 0.5 + b * x + (0.6 * v + 0.8 * e) * np.sqrt(0.5 + 0.5 * z1**2)
    extras = {"g": np.arange(n) // 5, "w": rng.uniform(0.5, 2, n), "m": rng.integers(1, 4, n)}
    return {"y": y, "x": x, "z1": z1, "z2": z2, "z3": z3, **extras}


def linear_rows(data, b, c):
    z = np.column_stack([data["z1"], data["z2"], data["z3"], np.ones(len(data["y"]))])
    return z * (data["y"] - b * data["x"] - c)[:, None]


def product_model():
    """Forneron's (H.10)."""
    moments = [f"{x}*(y - t1*x1 - t1*t2*x2)" for x in ("x1", "x2")]
    return rp.MomentModel(moments, {"t1": (-2, 2), "t2": (-20, 20)})


def product_data(c, rng, n=1000):
    x1, x2, u = rng.normal(size=(3, n))
    return {"x1": x1, "x2": x2, "y": c / np.sqrt(n) * (x1 + 5 * x2) + u}


def anderson_rubin(rows):
    mean = rows.mean(axis=0)
    return len(rows) * mean @ np.linalg.solve(np.cov(rows.T, bias=True), mean)


def least(function, low, high, points=81):
    """The minimizer and the minimum, from a grid and then between its best point's neighbours."""
    grid = np.linspace(low, high, points)
    i = int(np.argmin([function(x) for x in grid]))
    ends = grid[max(i - 1, 0)], grid[min(i + 1, points - 1)]
    found = optimize.minimize_scalar(function, bounds=ends, options={"xatol": 1e-10})
    return min((found.x, found.fun), (grid[i], function(grid[i])), key=lambda pair: pair[1])
