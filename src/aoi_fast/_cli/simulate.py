"""`aoi-fast simulate`."""

from typing import Annotated, Any

import typer

import aoi_fast as aoi
from aoi_fast._base.exact import whole

from . import options, output


def simulate(
    p: options.Probabilities,
    policy: options.PolicyName = "maxweight",
    weights: options.Weights = None,
    steps: Annotated[str, typer.Option(metavar="N", help="Slots to count.")] = "1e7",
    seed: Annotated[str | None, typer.Option(metavar="S", help="Repeat a result.")] = None,
    jobs: options.Jobs = None,
    transpose: options.Transpose = False,
    variable: options.Variable = None,
    swap_labels: options.SwapLabels = False,
    as_json: options.AsJson = False,
) -> None:
    """Estimate the mean ages by Monte Carlo, with 99 % confidence intervals."""
    policy, chosen = options.read_policy(policy, transpose, variable, swap_labels)
    run = aoi.simulate(
        p,
        chosen,
        weights=options.split(weights),
        steps=whole(steps, "--steps"),
        seed=options.integer(seed, "--seed", least=0),
        jobs=options.integer(jobs, "--jobs"),
    )
    whose = [None, *range(len(p))]
    try:
        intervals: list[Any] = [run.confidence(agent) for agent in whose]
    except aoi.LimitError:  # of which simulate has warned
        intervals = [None] * len(whose)
    total, *agents = (
        ({} if agent is None else {"agent": agent + 1})
        | {"mean": run.mean(agent), "confidence": interval}
        for agent, interval in zip(whose, intervals, strict=True)
    )
    settings = {"policy": policy, "steps": run.steps, "seed": run.seed}
    if as_json:
        inputs = output.network_json(run.network) | settings
        output.print_json(
            inputs | total | {"level": 0.99, "agents": agents, "average": run.average()}
        )
        return
    fields = {key: str(value) for key, value in settings.items()}
    output.print_fields(output.network_fields(run.network) | fields)
    output.show()
    rows = [_cells(str(agent), row) for agent, row in enumerate(agents, start=1)]
    weight = float(sum(run.weights))
    ends = intervals[0] and [end / weight for end in intervals[0]]
    average = {"mean": run.average(), "confidence": ends}
    header = ["agent", "estimated mean age", "99 % confidence interval"]
    output.print_table(header, [*rows, _cells("total", total), _cells("average", average)])


def _cells(name: str, row: dict[str, Any]) -> list[str]:
    ends = row["confidence"]
    return [
        name,
        f"{row['mean']:.6g}",
        "run too short" if ends is None else f"{ends[0]:.6g} to {ends[1]:.6g}",
    ]
