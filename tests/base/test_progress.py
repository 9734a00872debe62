"""A listener hears one fraction for a whole job, whatever the engines report."""

import random

import numpy as np
import pytest

import aoi_fast as aoi
from aoi_fast._base import progress


@pytest.fixture
def hear(monkeypatch):
    """Return what plays reports (time, task, done) on a made-up clock, and lists what is heard."""

    def play(reports):
        heard = []
        with progress.listening(lambda *news: heard.append(news)):
            for now, task, done in reports:
                monkeypatch.setattr(progress, "monotonic", lambda now=now: now)
                progress.report(task, done)
        tasks, fractions = zip(*heard, strict=True)
        return tasks, np.array(fractions)

    return play


@pytest.mark.parametrize("seed", range(5))
def test_any_reports_give_a_rising_fraction(hear, seed):
    draw = random.Random(seed)
    odd = [0, 1, -3, 7, float("nan"), float("inf"), 5e-324]
    times = np.cumsum([draw.uniform(0.01, 1) for _ in range(500)]).tolist()
    reports = [(now, draw.choice("abc"), draw.choice([draw.random(), *odd])) for now in times]
    fractions = hear(reports)[1]
    assert (np.diff(fractions) >= 0).all()
    assert fractions[0] == 0 < fractions[250] < fractions[-1] < 0.99


def test_one_long_pass_is_followed_and_inner_passes_do_not_drive_it(hear):
    reports = [
        (k / 10, "inner", k % 10 / 10) if k % 10 else (k / 10, "outer", k / 3000)
        for k in range(3001)
    ]
    tasks, fractions = hear(reports)
    assert set(tasks[30:2900]) == {"outer"}
    assert fractions[10] < 0.2  # before the outer pass has a pace
    assert fractions[10::10] == pytest.approx(np.linspace(fractions[10], 0.95, 300), abs=0.02)


def test_a_repeated_attempt_has_room_left(hear):
    starts = {0: 2, 2: 6, 8: 18, 26: 54}  # and their seconds
    reports = [
        (at + k / 20 * span, "pass", k / 20) for at, span in starts.items() for k in range(21)
    ]
    ends = hear(reports)[1][20::21]
    assert (np.diff(ends) > 0.05).all()
    assert ends[-1] < 0.95


@pytest.mark.slow
def test_a_real_job_with_many_passes():
    heard = []
    with progress.listening(lambda *news: heard.append(news)):
        aoi.solve([0.9, 0.6, 0.3]).tail(0, 10)
    tasks, fractions = zip(*heard, strict=True)
    assert len(set(tasks)) > 1
    assert list(fractions) == sorted(fractions)
    assert 0 < fractions[-1] < 0.99
