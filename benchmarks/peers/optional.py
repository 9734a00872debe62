"""Peers that may not be installed. Each is imported by its warm-up, before memory is measured."""

import pytest


def storm(p, caps, settings, **options):
    pytest.importorskip("stormpy.developer", reason="stormpy 2 is not installed")
    from .storm import long_run_average

    return long_run_average(p, caps, settings, **options)


def mdpsolver(*arguments):
    pytest.importorskip("mdpsolver", reason="mdpsolver is not installed")
    from .mdp import optimum

    return optimum(*arguments)
