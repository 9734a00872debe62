"""The conventions of docs/architecture.md that no linter checks."""

import ast
from pathlib import Path

import pytest

import aoi_fast
from aoi_fast import _public
from aoi_fast._engines.protocol import Engine

MOST_ARGUMENTS = 8


@pytest.mark.slow
def test_kernels_take_few_arguments():
    counts = {
        f"{file.parent.name}/{file.stem}.{node.name}": len(node.args.args)
        for file in Path(aoi_fast.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.FunctionDef) and "kernel" in map(ast.unparse, node.decorator_list)
    }
    assert counts["rows/delta.advance"] > 0
    assert [name for name, count in counts.items() if count > MOST_ARGUMENTS] == []


def test_an_engine_that_lacks_a_method_cannot_be_made():
    class Unfinished(Engine):
        def mean(self, agent):
            return 1.0

    with pytest.raises(TypeError, match="marginal"):
        Unfinished(None, 1.0, None)


def test_type_checkers_see_the_names_that_the_package_loads():
    assert sorted(aoi_fast.__all__) == sorted(_public.__all__)
    assert all(getattr(aoi_fast, name) is getattr(_public, name) for name in _public.__all__)
