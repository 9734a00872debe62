"""Two policies' tails in one plot."""

import matplotlib.pyplot as plt

import aoi_fast as aoi
from aoi_fast import plots

plt.rc("font", size=8)
figure, ax = plt.subplots(figsize=(3.5, 3), layout="constrained")

solutions = [aoi.solve([0.9, 0.1], policy) for policy in ("maxweight", "optimal")]
plots.tails(solutions, down_to=1e-6, ax=ax)
figure.savefig("policies.png", dpi=130)
