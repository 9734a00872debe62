"""`aoi-fast precision`."""

import aoi_fast as aoi

from . import figures, options, output
from .network import NetworkOf

_TITLES = {
    "truncation": "Relative error of the total against the truncation, in float64",
    "precision": "\nRelative error of the total against the working precision, in intervals",
}


def precision(
    p: options.Probabilities,
    network_of: NetworkOf,
    policy: options.PolicyName = "maxweight",
    plot: figures.Plot = None,
    panel: figures.Panel = None,
    transpose: options.Transpose = False,
    variable: options.Variable = None,
    swap_labels: options.SwapLabels = False,
    as_json: options.AsJson = False,
) -> None:
    """Show a two-agent mean's error against truncation and precision."""
    policy, chosen = options.read_policy(policy, transpose, variable, swap_labels)
    rows = aoi.precision_study(network_of(p), chosen)
    if plot is not None:
        figures.draw_precision(plot, panel, policy, network_of(p), rows)
    if as_json:
        output.print_json(rows)
        return
    for varied, title in _TITLES.items():
        cells = [
            [
                str(row["truncation"] or "none"),
                str(row["bits"]),
                f"{row['mean']:.13f}",
                output.rounded_up(row["bound"]),
                f"{row['error']:.1e}",
            ]
            for row in rows
            if row["varied"] == varied
        ]
        if not cells:
            continue
        output.show(title)
        output.print_table(
            ["truncation", "bits", "total mean age", "proved bound", "actual error"], cells
        )
