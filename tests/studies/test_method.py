"""Which rows of a study are simulated, and how its threads share the memory."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import aoi_fast as aoi
from aoi_fast._base import memory
from aoi_fast._studies import method
from aoi_fast._studies.outcomes import half_width

STEPS = 10**5


@pytest.mark.slow
def test_no_row_is_less_accurate_than_its_simulation():
    points = aoi.sweep_points(0.9, 0.4, weights=[1, 2], agents=[2, 3, 7, 9])
    rows = aoi.sweep(points, ["whittle", "round-robin"], simulate=True, steps=STEPS)
    assert [row["method"] for row in rows[::2]] == ["proved"] * 2 + ["simulated"] * 2
    assert {row["method"] for row in rows[1::2]} == {"proved"}
    for point, row in zip(points, rows[::2], strict=True):
        run = aoi.simulate(point, "whittle", steps=STEPS, seed=0)
        assert row["error_bound"] <= half_width(run.mean(), run.confidence())


@pytest.mark.slow
def test_the_tolerance_follows_the_predicted_time(monkeypatch):
    def row(finest, point=(0.9, 0.5, 0.4), **options):
        """Let every tolerance finer than this take 3 s."""
        monkeypatch.setattr(
            method, "predicted_seconds", lambda job: 3 * ((job.tol or 0) < 0.9 * finest)
        )
        return aoi.sweep([point], simulate=True, **{"steps": STEPS} | options)[0]

    assert 1e-9 < row(1e-6)["error_bound"] <= 1e-6
    assert row(1e-2)["method"] == row(0.1, tol=0.05)["method"] == "simulated"
    assert row(1e-2, tol=1e-7)["error_bound"] <= 1e-7
    assert row(1e-2, columns="tail:60")["tail1_60"] > 0  # which no run sees
    assert row(1e-2, steps=100)["method"] == "proved"
    assert row(1e-2, point=(1, 1, 1), weights=[1, 2, 5])["method"] == "proved"


def test_jobs_whose_memory_does_not_fit_together_take_turns():
    """Both hold a little, and then both ask for most. Waiting with it would never end."""
    both_hold = threading.Barrier(2, timeout=30)
    starts, in_use = [], []

    def job():
        starts.append(threading.get_ident())
        memory.claim_memory(30)
        if len(starts) <= 2:
            both_hold.wait()
        memory.claim_memory(80)
        in_use.append(sum(memory._claims.values()))
        return "done"

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(memory.sharing_memory, [job, job], [100, 100])) == ["done"] * 2
    assert in_use == [80, 80]
    assert len(starts) == 3
    assert not memory._claims


@pytest.mark.slow
def test_a_sweeps_threads_share_one_budget(monkeypatch):
    class Watched(dict):
        def __setitem__(self, share, size):
            super().__setitem__(share, size)
            totals.append(sum(self.values()))

    totals = []
    monkeypatch.setattr(memory, "_claims", Watched())
    points = aoi.sweep_points("0.6:0.65:0.01", 0.5, 0.4, 0.7)
    aoi.sweep(points, tol=1e-5, jobs=1)
    budget = int(1.2 * max(totals))
    assert budget > 10**6
    alone = aoi.sweep(points, tol=1e-5, jobs=1, memory=budget)
    assert aoi.sweep(points, tol=1e-5, jobs=4, memory=budget) == alone
    assert max(totals) <= budget
