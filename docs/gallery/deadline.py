"""The chance of missing a deadline, against the arrival rate."""

import matplotlib.pyplot as plt

import aoi_fast as aoi
from aoi_fast import plots

plt.rc("font", size=8)
figure, ax = plt.subplots(figsize=(3.5, 3), layout="constrained")

points = aoi.sweep_points(0.9, 0.6, arrivals="0.3:1:0.1", buffer=False)
rows = aoi.sweep(points, ["whittle", "round-robin", "randomized"], columns=["tail:20"])
plots.sweep_curves(rows, "tail2_20", ax=ax)
figure.savefig("deadline.png", dpi=130)
