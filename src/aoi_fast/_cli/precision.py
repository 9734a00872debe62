"""`aoi-fast precision`."""

import aoi_fast as aoi

from . import figures, options, output

_TITLES = {
    "truncation": "Relative error of the mean against the truncation, in float64",
    "precision": "\nRelative error of the mean against the working precision, in intervals",
}


def precision(
    p: options.Probabilities,
    policy: options.PolicyName = "maxweight",
    weights: options.Weights = None,
    plot: figures.Plot = None,
    transpose: options.Transpose = False,
    variable: options.Variable = None,
    as_json: options.AsJson = False,
) -> None:
    """Show a two-agent mean's error against truncation and precision."""
    chosen = options.policy_from(policy, transpose, variable)
    rows = aoi.precision_study(p, chosen, weights=options.split(weights))
    if plot is not None:
        figures.draw_precision(plot, f"{policy} at p = {', '.join(p)}", rows)
    if as_json:
        output.print_json(rows)
        return
    for varied, title in _TITLES.items():
        output.show(title)
        cells = [
            [
                str(row["truncation"]),
                str(row["bits"]),
                f"{row['mean']:.13f}",
                output.rounded_up(row["bound"]),
                f"{row['error']:.1e}",
            ]
            for row in rows
            if row["varied"] == varied
        ]
        output.print_table(["truncation", "bits", "mean", "proved bound", "actual error"], cells)
