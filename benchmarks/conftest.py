import ctypes
import gc
import re
import time
import timeit
from pathlib import Path

import pytest

from aoi_fast._base.jit import stop_deferring

SECONDS_EACH, LONG_SECONDS, SHORTEST_ROUND = 1.5, 4.0, 1e-3
STATUS = Path("/proc/self/status")

stop_deferring()  # the times are warm ones, as after the first 0.4 s of a loop


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", STATUS.read_text())[1])


def start_watching_memory():
    """Reset the peak of resident memory and return its level; None where Linux's ways fail."""
    gc.collect()
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        STATUS.with_name("clear_refs").write_text("5")
    except OSError:
        return None
    return resident("VmRSS")


@pytest.fixture
def measure(benchmark):
    """Time a job, and record its peak memory and its relative error against `truth`."""

    def run(group, name, job, truth=None, *, warm_up=None, in_process=True):
        (warm_up or job)()
        before = start_watching_memory() if in_process and name != "Storm" else None
        start = time.perf_counter()
        value = job()
        seconds = time.perf_counter() - start
        benchmark.group = group
        benchmark.extra_info.update(
            name=name,
            peak=None if before is None else max(resident("VmHWM") - before, 0),
            error=None if truth is None else float(abs(value / truth - 1)),
        )
        if seconds > LONG_SECONDS:  # one round is enough, and that was it
            benchmark.extra_info["seconds"], job = seconds, int
        elif seconds < SHORTEST_ROUND:  # that call had cold caches
            seconds = min(timeit.repeat(job, number=1))
        calls = int(SHORTEST_ROUND / seconds) + 1
        benchmark.pedantic(job, rounds=int(SECONDS_EACH / (calls * seconds)) + 1, iterations=calls)

    return run
