"""Long tables, named axes, workbooks, archives and Octave's text.

The files in policies/ hold x'(y) = ⌈y/3⌉ for y ≤ 20. Octave 7.3 wrote those that say so.
"""

import gzip
import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from support import close

import aoi_fast as aoi

from .test_policy_files import read, saved

FILES = Path(__file__).parent / "policies"
CURVE = -(-np.arange(1, 21) // 3)
TABLE = 1 * (np.arange(1, 13)[:, None] < CURVE)
CUBE = np.indices((2, 3, 4)).argmax(axis=0)
MEAN = 10.45701825032152  # at (0.6, 0.2), by a brute-force solution of the chain
WIDE = pd.DataFrame(TABLE + 1, range(1, 13), range(1, 21))

pytestmark = pytest.mark.filterwarnings("error:.*(no effect|shifts|as asked)")


def long(table, names):
    ages = np.indices(table.shape).reshape(table.ndim, -1) + 1
    return pd.DataFrame(dict(zip(names, [*ages, table.ravel()], strict=True))).sample(
        frac=1, random_state=0
    )


LONG = long(TABLE + 1, ["age1", "age2", "action"])


def workbook(**sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for name, (frame, options) in sheets.items():
            frame.to_excel(writer, sheet_name=name, **options)
    return file.getvalue()


@pytest.mark.filterwarnings("ignore:.*beyond the table")
@pytest.mark.parametrize(
    "name",
    [
        *("curve_octave_2vars.mat", "curve_named_idx.csv", "long.csv", "table.npz", "table.xlsx"),
        *("octave_scalars.mat", "octave_bool.mat", "octave_sparse.mat", "octave_workspace.mat"),
    ],
)
def test_files_from_other_programs(name):
    assert aoi.solve([0.6, 0.2], aoi.read_policy(FILES / name)).mean() == close(MEAN, 1e-14)


@pytest.mark.parametrize("name", ["pivot_T_serve1.csv", "pd_bool_serve1.csv"])
def test_swapped_labels_take_an_option_that_a_warning_names(cli, name):
    _, _, err = cli("solve", 0.6, 0.2, "--policy", FILES / name)
    assert re.search("warning: .*--swap-labels", err)
    assert ("--transpose" in err) != name.startswith("pivot")  # which names its axes
    out = cli("solve", 0.6, 0.2, "--policy", FILES / name, "--swap-labels", "--json")[1]
    assert json.loads(out)["mean"] == close(MEAN, 1e-14)


SAME_TABLE = {
    "shuffled": LONG.to_csv(index=False),
    "indexed": LONG.to_csv(),
    "printed": LONG.to_string(),
    "no header": LONG.to_csv(index=False, header=False),
    "unknown names": LONG.to_csv(index=False, header=["sensor", "camera", "who"]),
    "reordered": LONG[["action", "age2", "age1"]].to_csv(index=False, sep=";"),
    "more columns": LONG.assign(value=0.5, note="").to_csv(index=False),
    "x and y": long(TABLE, ["x", "y", "u"])[["y", "x", "u"]].to_csv(index=False),
    "agents from 0": long(TABLE, ["AoI_0", "AoI_1", "Decision"]).to_csv(index=False),
    "ages from 0": (LONG - 1).to_csv(index=False),
    "serve 1": long(TABLE == 0, ["age 1 (slots)", "age 2 (slots)", "serve_agent_1"]).to_csv(),
    "rows twice": pd.concat([LONG, LONG[:9]]).to_csv(),
    "pivot": LONG.pivot(index="age2", columns="age1", values="action").to_csv(),
    "printed pivot": LONG.pivot(index="age2", columns="age1", values="action").to_string(),
    "corner": WIDE.T.to_csv(index_label="y\\x"),
    "descending": WIDE.iloc[::-1, ::-1].to_csv(),
    "sorted as text": WIDE.add_prefix("y").sort_index(axis=1).to_csv(),
    "columns named as ages": WIDE.add_prefix("age").to_csv(index_label="sensor"),
    "gzip": gzip.compress(WIDE.to_csv().encode()),
    "npz": saved(np.savez_compressed, D=TABLE, V=TABLE + 0.5, p=[0.6, 0.2], name="a"),
    "long npz": saved(np.savez, **LONG),
    "long npy": saved(np.save, LONG.to_numpy()),
    "mat": saved(savemat, {"V": TABLE + 0.5, "D": TABLE, "ages": np.arange(1, 21)}),
    "xlsx": workbook(
        notes=(pd.DataFrame({"p": [0.6]}), {}), policy=(WIDE, {"startcol": 2, "startrow": 3})
    ),
    "long xlsx": workbook(policy=(LONG, {"index": False})),
}


@pytest.mark.parametrize("data", SAME_TABLE.values(), ids=SAME_TABLE)
def test_every_layout_gives_the_same_table(tmp_path, data):
    assert read(tmp_path, data, "a.dat") == aoi.DecisionTable(TABLE)


def test_three_agents(tmp_path):
    rows = long(CUBE, ["a1", "a2", "a3", "served"])[["a3", "a1", "served", "a2"]]
    assert read(tmp_path, rows.to_csv()) == aoi.DecisionTable(CUBE)
    assert aoi.read_policy(FILES / "octave_cube.mat") == aoi.DecisionTable(CUBE)


@pytest.mark.filterwarnings("ignore:.*beyond the table")
def test_a_curve_says_whose_thresholds_it_has(tmp_path):
    rows = pd.DataFrame({"age2": range(1, 21), "threshold": CURVE})
    for text in (rows[::-1].to_csv(), rows.T.to_csv(header=False), rows.to_csv(header=["y", "x'"])):
        assert read(tmp_path, text) == aoi.SwitchingCurve(CURVE)
    index_last = (
        rows.assign(n=range(20)).iloc[:, [1, 0, 2]].to_csv(index=False, header=["x'", "age2", ""])
    )
    for text in (index_last, rows.to_csv().replace("threshold\n", "threshold\n,slots,slots\n")):
        assert read(tmp_path, text) == aoi.SwitchingCurve(CURVE)
    mirrored = read(tmp_path, rows.to_csv(header=["age1", "threshold"]))
    assert aoi.solve([0.2, 0.6], mirrored, tol=1e-9).mean() == close(MEAN, 1e-9)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((FILES / "curve_empty_first_cell.csv").read_bytes(), "line 1 has an empty cell"),
        (pd.Series([1, None, 3]).to_csv(index=False), "line 3 has an empty cell"),
        (LONG.drop(25).to_csv(index=False), r"no row for the ages \(2, 6\)"),
        (LONG.drop(25).to_csv(index=False, header=False), r"no row for the ages \(2, 6\)"),
        (LONG.to_csv(index=False) + "1,1,2\n", "line 242 decide one state differently"),
        (LONG.to_csv(index=False) + "1.5,1,2\n", "line 242 has an age"),
        (LONG.to_csv(index=False) + "1,1,\n", "line 242 has 2 numbers"),
        (LONG.to_csv(index=False, header=["a1", "a3", "u"]), "each agent's age once"),
        ("age2,threshold\n1,1\n3,3\n4,3\n", r"no row for the ages \(2,\)"),
        (saved(np.savez, a=TABLE, b=TABLE), "a, b; name the one"),
        (saved(np.savez, a=TABLE.astype(object)), "a is a object"),
        (saved(np.savez, a=TABLE)[:-40], "not a whole"),
        (workbook(one=(WIDE, {}), two=(WIDE, {})), "one, two; name the one"),
        ((FILES / "octave_bool.mat").read_bytes()[:-30], "announces 240 values"),
    ],
    ids=range(14),
)
def test_bad_files_name_the_cause(tmp_path, data, message):
    with pytest.raises(aoi.InputError, match=message):
        read(tmp_path, data)


def test_compressed_files_have_limits(tmp_path):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("a.npy", bytes(2**28 + 1))
    huge = "# name: a\n# type: sparse matrix\n# nnz: 0\n# rows: 99999\n# columns: 99999\n"
    for data in (file.getvalue(), huge, "age1,age2,action\n1,1,1\n99999,99999,2\n"):
        with pytest.raises(aoi.LimitError, match="limit"):
            read(tmp_path, data)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,2,3", {"transpose": True}, "transpose has no effect"),
        ("1,2,3", {"variable": "D"}, "variable has no effect"),
        ("aoi-fast policy 1\ncurve 1\n3\nend", {"swap_labels": True}, "swap_labels has no effect"),
        ("1\n2\n\n3\n", {}, "line 3 has no value"),
    ],
)
def test_nothing_is_dropped_in_silence(tmp_path, text, options, message):
    with pytest.warns(UserWarning, match=message):
        read(tmp_path, text, **options)
