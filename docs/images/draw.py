"""Draw the README's picture: python docs/images/draw.py"""

from importlib import resources
from pathlib import Path

import pandas as pd

import reparam as rp

tables = pd.read_csv(resources.files("reparam.cli") / "counts.csv")
mothers = tables[tables["sample"] == "fertility_boy1st"]
fit = rp.fit(rp.models.threshold_crossing(), mothers, counts="count")

ax = rp.plots.confidence_set(fit, "ate")
ax.set_title("Robust and standard 95% sets with a weak instrument (1980 US Census)", size="medium")
ax.set_xlabel("effect of a third child on the probability that a mother works")
ax.figure.set_size_inches(7, 4)
ax.figure.savefig(Path(__file__).with_name("confidence-set.png"), dpi=130)
