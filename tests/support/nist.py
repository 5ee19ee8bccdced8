"""The NIST StRD nonlinear regression problems."""

import re
from typing import NamedTuple

import numpy as np

import reparam as rp
from tests.support.shared import shared

NAMES = """Bennett5 BoxBOD Chwirut1 Chwirut2 DanWood ENSO Eckerle4 Gauss1 Gauss2 Gauss3 Hahn1 Kirby2
Lanczos1 Lanczos2 Lanczos3 MGH09 MGH10 MGH17 Misra1a Misra1b Misra1c Misra1d Nelson Rat42 Rat43
Roszman1 Thurber""".split()  # noqa: SIM905


class Problem(NamedTuple):
    model: rp.RegressionModel
    data: dict
    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray


def problem(name):
    text = shared(f"data/nist/{name}.dat").read_text()
    outcome, mean = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, re.M | re.S).groups()
    outcome, mean = (
        " ".join(part.split()).replace("[", "(").replace("]", ")").replace("arctan", "atan")
        for part in (outcome, mean)
    )
    table = np.array([line.split() for line in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.M)], float)
    header, *rows = text.rsplit("Data:", 1)[1].strip().splitlines()
    data = dict(zip(header.split(), np.loadtxt(rows).T, strict=True))
    bounds = {f"b{i + 1}": (-np.inf, np.inf) for i in range(len(table))}
    return Problem(rp.RegressionModel(outcome, mean, bounds), data, table.T[:2], *table.T[2:])
