"""Draw the README's picture: python docs/images/draw.py"""

from importlib import resources
from pathlib import Path

import pandas as pd

import reparam as rp

quarters = pd.read_csv(resources.files("reparam.cli") / "consumption.csv")
fit = rp.fit(rp.models.linear_iv("rate", "growth", ["z1", "z2", "z3", "z4"]), quarters)

ax = rp.plots.confidence_set(fit, "rate_growth", between=(-15, 15))
ax.set_title("Robust and standard 95% sets with weak instruments (US, 1947-1998)", size="medium")
ax.set_xlabel("slope of the real interest rate on consumption growth")
ax.figure.set_size_inches(7, 4)
ax.figure.savefig(Path(__file__).with_name("confidence-set.png"), dpi=130)
