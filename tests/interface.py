"""Describe the public interface. Run as a script, it prints what a release has to freeze."""

import contextlib
import inspect
import io
import json

import aoi_fast as aoi
from aoi_fast import plots
from aoi_fast._cli.app import COMMANDS, main, program_with

RETURNED_ONLY = (
    "AgeDistribution",
    "Certificate",
    "ConfidenceIntervals",
    "Forecast",
    "Interval",
    "OptimalPolicy",
    "Policy",
    "Simulation",
    "Solution",
)
JSON_COMMANDS = [
    "solve 0.6 0.2 --tail 5 --digits 5",
    "solve 0.9 0.8 0.7 --tol 1e-3",
    "precision 0.9 0.8",
    "optimal 0.9 0.8",
    "optimal 0.9 0.8 0.7 --tol 1e-3",
    "compare 0.9 0.8",
    "simulate 0.9 0.8 --steps 1e4",
    "sweep 0.9 0.8",
    "forecast 0.9 0.8 --ages 1,2 --steps 3",
    "solve 0.9 0.8 --arrivals 0.9 --tol 1e-3",
    "solve 0.9 0.8 --cost power:2",
    "optimal 0.9 0.8 0.7 --channels 2 --tol 1e-3",
    "compare 0.9 0.8 --cost power:2",
    "simulate 0.9 0.8 --p-bad 0.1 --to-bad 0.1 --to-good 0.5 --steps 1e4",
    "sweep 0.9 0.8 --arrivals 0.9 --no-buffer",
]


def parameters(function):
    return [
        [name, value.kind.name, None if value.default is value.empty else repr(value.default)]
        for name, value in inspect.signature(function).parameters.items()
    ]


def public_objects():
    for module in (aoi, aoi.costs, plots):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def signatures():
    """Map each function, constructor and method to its parameters, and each property to None."""
    found = {}
    for name, value in public_objects():
        if not inspect.isclass(value):
            found[name] = parameters(value)
        elif not issubclass(value, Exception):
            if value.__name__ not in RETURNED_ONLY:
                found[name] = parameters(value)
            for member, body in inspect.getmembers(value):
                if not member.startswith("_"):
                    found[f"{name}.{member}"] = parameters(body) if callable(body) else None
    return found


def bases():
    known = [ValueError, Exception, *(value for _, value in public_objects())]
    return {
        name: [base.__name__ for base in value.__mro__[1:] if base in known]
        for name, value in public_objects()
        if inspect.isclass(value)
    }


def flags():
    """Map each option to whether it takes a value."""
    program = program_with(COMMANDS)
    return {
        f"{name} {flag}": not option.is_flag
        for name, command in {"aoi-fast": program, **program.commands}.items()
        for option in command.params
        for flag in option.opts
        if flag.startswith("-")
    }


def json_keys(command):
    """Return the keys of each kind of object in a command's JSON, in their order."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main([*command.split(), "--json"])
    result = json.loads(out.getvalue())
    if isinstance(result, list):
        return {"rows": list(result[0])}
    return {"top": list(result)} | (
        {"agents": list(result["agents"][0])} if "agents" in result else {}
    )


if __name__ == "__main__":
    parts = {
        "signatures": signatures(),
        "bases": bases(),
        "flags": flags(),
        "json": {command: json_keys(command) for command in JSON_COMMANDS},
    }
    blocks = (
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in parts.items()
    )
    print("{" + ",\n".join(blocks) + "}")
