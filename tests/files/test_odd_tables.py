"""Tables that are not causal, and what is said if one may have been misread."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

import aoi_fast as aoi

from .test_policy_files import TABLE, read, saved
from .test_policy_layouts import long, workbook

pytestmark = pytest.mark.filterwarnings("error")

ODD = np.random.default_rng(0).integers(2, size=(6, 5))
FRAME = pd.DataFrame(ODD + 1, range(1, 7), range(1, 6))
FORMATS = {
    "bare": FRAME.to_csv(index=False, header=False),
    "pandas": pd.DataFrame(ODD).to_csv(),
    "gzip": gzip.compress(FRAME.to_csv().encode()),
    "states": long(ODD, ["age1", "age2", "action"]).to_csv(),
    "npy": saved(np.save, ODD),
    "npz": saved(np.savez, D=ODD, Q=ODD + 0.5),
    "mat": saved(savemat, {"D": ODD + 1}),
    "octave": "# name: D\n# type: matrix\n# rows: 6\n# columns: 5\n"
    + FRAME.to_csv(index=False, header=False, sep=" "),
    "xlsx": workbook(policy=(FRAME, {})),
}


@pytest.mark.parametrize("data", FORMATS.values(), ids=FORMATS)
def test_every_format_takes_a_table_that_is_not_causal(tmp_path, data):
    policy = read(tmp_path, data, "a.dat")
    assert policy.array.tolist() == ODD.tolist()
    assert "not causal" in policy.source


@pytest.mark.parametrize("shape", [(4, 3), (8, 4), (16, 5), (2, 2), (3, 4, 2)])
def test_random_tables_come_back(tmp_path, shape):
    for seed in range(5):
        table = np.random.default_rng(seed).integers(len(shape), size=shape)
        aoi.write_policy(aoi.DecisionTable(table), tmp_path / "a.txt")
        assert aoi.read_policy(tmp_path / "a.txt").array.tolist() == table.tolist()


def test_a_table_that_looks_like_states_is_never_read_so_in_silence(tmp_path):
    for seed in range(20):
        table = np.random.default_rng(seed).integers(2, size=(8, 4))
        assert read(tmp_path, saved(np.save, table + 1)).array.tolist() == table.tolist()
    with pytest.warns(UserWarning, match="could also be a table"):
        assert read(tmp_path, "1,1,1\n1,2,2\n2,1,1\n2,2,1\n").array.tolist() == [[0, 1], [0, 0]]


def test_the_source_says_where_causality_breaks(tmp_path):
    assert "not causal (line 2)" in read(tmp_path, "1,2,2\n1,1,2\n1,2,1\n").source


@pytest.mark.parametrize(
    ("stored", "options", "message", "expected"),
    [
        (TABLE.T, {}, "use swap_labels=True.*use transpose=True.*different", TABLE.T),
        (1 - TABLE, {}, "use swap_labels=True or --swap-labels", 1 - TABLE),
        (TABLE, {"transpose": True}, "leave out transpose=True or --transpose", TABLE.T),
        (TABLE, {"swap_labels": True}, "leave out swap_labels", 1 - TABLE),
        (TABLE[::-1], {}, "reverse the rows", TABLE[::-1]),
        (TABLE.T[::-1], {}, "reverse the rows", TABLE.T[::-1]),
        (np.ones((3, 3), int), {}, "neither the label 0 nor 2", np.ones((3, 3))),
    ],
)
def test_another_reading_is_named_but_not_guessed(tmp_path, stored, options, message, expected):
    with pytest.warns(UserWarning, match=message) as caught:
        policy = read(tmp_path, saved(np.save, stored), **options)
    assert policy.array.tolist() == expected.tolist()
    assert caught[0].filename.endswith("test_policy_files.py")


@pytest.mark.parametrize("policy", [np.argmax, aoi.FunctionPolicy(np.argmax, up_to=3)])
def test_a_function_is_not_written(tmp_path, policy):
    with pytest.raises(aoi.InputError, match="never runs code"):
        aoi.write_policy(policy, tmp_path / "a.txt")
    assert not list(tmp_path.iterdir())


def test_exports_carry_max_age(tmp_path):
    solution = aoi.solve(aoi.Network([0.6, 0.3], max_age=7), aoi.DecisionTable(TABLE))
    for name in ("a.npz", "a.mat", "a.dat"):
        aoi.write_distribution(solution, tmp_path / name)
    with np.load(tmp_path / "a.npz") as found:
        assert (found["max_age"], found["pmf"].shape) == (7, (7, 7))
        assert found["mass"] == pytest.approx(1, rel=1e-12)
    assert loadmat(tmp_path / "a.mat")["max_age"] == 7
    assert "# max_age: 7\n" in (tmp_path / "a.dat").read_text()
