"""Rows that are made in bulk are plain dicts in a plain list, and reach their file in order."""

import copy
import csv
import gc
import io
import json
import pickle
import sys
from concurrent.futures import Future
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import aoi_fast as aoi
from aoi_fast._studies.sweep import journal, stored, work

# With links that are invalid, weak, perfect, and of 17 digits.
POINTS = aoi.sweep_points([0, 0.003, 0.3, 0.1234567890123456, 1], "0.1:0.9:0.2")
POLICIES = {"maxweight": "maxweight", 'a, "b"': "whittle"}


@pytest.fixture(scope="module")
def expected():
    """The rows as ordinary dicts, from one job for each."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(work, "means_at_once", lambda *_: ())
        return [dict(row.items()) for row in aoi.sweep(POINTS, POLICIES)]


def as_csv(rows):
    text = io.StringIO()
    csv.DictWriter(text, list(rows[0]), lineterminator="\n").writerows(rows)
    return text.getvalue()


def test_rows_behave_as_any_list_of_dicts(expected):
    rows = aoi.sweep(POINTS, POLICIES)
    assert type(rows) is type(POINTS) is list
    assert set(map(type, rows)) == {dict}
    assert rows == expected == pickle.loads(pickle.dumps(rows)) == copy.deepcopy(rows)
    for written in (json.dumps, repr, as_csv, aoi.latex_table):
        assert written(rows) == written(expected)
    assert pd.DataFrame(rows).equals(pd.DataFrame(expected))


def test_a_change_to_one_row_leaves_all_others(expected):
    rows = aoi.sweep(POINTS, POLICIES)
    changed, alike = rows[-1], dict(expected[-1])
    for row in (changed, alike):
        row["policy"] = row.pop("policy").upper()
        row.update({f"own{k}": k for k in range(40)})
        del row["gap"]
    assert list(changed.items()) == list(alike.items())
    assert repr(rows[:-1]) == repr(expected[:-1])
    assert repr(aoi.sweep(POINTS, POLICIES)) == repr(expected)


@pytest.mark.skipif(sys.implementation.name != "cpython", reason="others share no keys")
def test_rows_share_their_keys():
    row = aoi.sweep(POINTS)[-1]
    assert sys.getsizeof(row) < 0.6 * sys.getsizeof(dict(row.items()))


def test_points_in_any_form_give_the_same_rows(expected):
    floats = np.array(POINTS, float)
    for points in (floats, floats.tolist(), iter(POINTS), map(list, POINTS)):
        assert aoi.sweep(points, POLICIES) == expected
    with pytest.raises(aoi.InputError, match="True"):  # although it equals 1.0
        aoi.sweep([(1.0, 0.5), (True, 0.5)])


def test_the_garbage_collector_is_left_as_it_was():
    try:
        gc.disable()
        assert aoi.sweep_points("0.1,0.2", 0.5)
        assert not gc.isenabled()
    finally:
        gc.enable()
    assert aoi.sweep_points("0.1,0.2", 0.5)
    assert gc.isenabled()


def test_each_network_keeps_its_own_weights():
    networks = aoi.sweep_points("0.3,0.8", 0.5, weights=["1:3:1", Fraction(1, 3)])
    for network, row in zip(networks, aoi.sweep(networks), strict=True):
        assert (row["w1"], row["w2"]) == tuple(map(float, network.weights))
        assert row["mean"] == aoi.solve(network).mean()


class Overtaking:
    """An executor whose first batch finishes last."""

    def __init__(self):
        self.first = None

    def submit(self, function, settings, points):
        future, result = Future(), function(settings, points)
        if self.first is None:
            self.first = future, result
        else:
            future.set_result(result)
        return future


def test_batches_that_overtake_end_in_the_same_file(expected, tmp_path, monkeypatch):
    executor, append, order = Overtaking(), journal.Journal.append, []

    def append_and_release(self, indices, rows):
        append(self, indices, rows)
        order.extend(indices)
        if len(order) == len(POINTS) - 1:
            executor.first[0].set_result(executor.first[1])

    aoi.sweep(POINTS, POLICIES, out=tmp_path / "a.csv", jobs=1)
    monkeypatch.setattr(stored, "_AT_ONCE", 3)
    monkeypatch.setattr(journal.Journal, "append", append_and_release)
    assert aoi.sweep(POINTS, POLICIES, out=tmp_path / "b.csv", executor=executor) == expected
    assert order[-1] == 0
    assert (tmp_path / "b.csv").read_bytes() == (tmp_path / "a.csv").read_bytes()
    lines = (tmp_path / "b.csv").read_text().splitlines()[1:]
    assert [line.rsplit(",", 2)[0] for line in lines] == as_csv(expected).splitlines()


def test_a_batch_that_takes_too_long_hands_back_the_rest(expected, monkeypatch):
    monkeypatch.setattr(work, "_LONGEST_BATCH", -1)
    assert aoi.sweep(POINTS[::-1], POLICIES)[::2] == expected[::2][::-1]
