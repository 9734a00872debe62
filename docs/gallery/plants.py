"""Two unstable plants after an outage of the second link."""

import matplotlib.pyplot as plt

import aoi_fast as aoi
from aoi_fast import plots

plt.rc("font", size=8)
figure, ax = plt.subplots(figsize=(3.5, 3), layout="constrained")

plants = [aoi.costs.Estimation([[1.1, 0.2], [0, 0.9]]), aoi.costs.Estimation(1.3, noise=0.5)]
ahead = aoi.forecast(aoi.Network([0.8, 0.6], costs=plants), [2, 9], 15, "optimal")
plots.forecast(ahead, ax=ax)
figure.savefig("plants.png", dpi=130)
