"""Peers that may not be installed. Each is imported by its warm-up, before memory is measured."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest


@functools.cache
def _storm_process(settings):
    """Storm takes its settings once, so each has a process. Its memory is not measured."""
    from .storm import configure

    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, initializer=configure, initargs=(settings,))


def storm(p, caps, settings, **options):
    pytest.importorskip("stormpy.developer", reason="stormpy 2 is not installed")
    from .storm import long_run_average

    return _storm_process(settings).submit(long_run_average, p, caps, **options).result()


def mdpsolver(*arguments):
    pytest.importorskip("mdpsolver", reason="mdpsolver is not installed")
    from .mdp import optimum

    return optimum(*arguments)
