import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat
from support import STORED, curves

import aoi_fast as aoi
from aoi_fast._files import limits
from aoi_fast._files import policy as policy_files

TABLE = np.array([[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 0]])
FRAME = pd.DataFrame(TABLE)


def joined(separator, cell="{}", base=1):
    return "".join(separator.join(cell.format(v + base) for v in row) + "\n" for row in TABLE)


def read(tmp_path, data, name="policy.csv", **options):
    file = tmp_path / name
    file.write_bytes(data.encode() if isinstance(data, str) else data)
    return aoi.read_policy(file, **options)


def saved(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        *(
            joined(separator, base=base)
            for separator in (",", ", ", ";", "\t", "  ", "|")
            for base in (0, 1)
        ),
        joined("", "   {}.0000000e+00"),
        joined(";", "{},0"),
        joined(" ", "{},0"),
        joined("\t", "{},00E+00"),
        joined(",", '"{},0"'),
        joined(",").replace("\n", ",,\r\n\r\n,,,\r\n"),
        joined(",").replace("\n", "\r"),
        "sep=;\n" + joined(";"),
        "Policy for p = 0.9, q = 0.1; 2 agents\n\n" + joined(","),
        "Tabelle 1,,,\n" + joined(","),
        "% saved by MATLAB\n" + joined(" "),
        FRAME.to_csv(),
        FRAME.to_csv(index=False),
        FRAME.to_csv(header=False),
        FRAME.to_csv(sep="\t"),
        FRAME.to_csv(sep=" "),
        FRAME.to_string(),
        FRAME.rename_axis(index="x", columns="y").to_string(),
        FRAME.astype(bool).to_csv(),
        FRAME.astype(float).to_csv(sep=";", decimal=","),
        FRAME.add_prefix("y").to_csv(),
        FRAME.add_prefix("x", axis=0).to_csv(),
        pd.DataFrame(TABLE + 1, range(1, 6), range(1, 5)).to_csv(index_label="x\\y"),
        "".join(f",,{line}\n" for line in joined(",").splitlines()),
    ],
)
@pytest.mark.filterwarnings("ignore:.*line 3, line 6")
def test_text_reads_like_the_clean_file(tmp_path, text):
    assert read(tmp_path, text) == aoi.DecisionTable(TABLE)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    assert read(tmp_path, ("Größe é\r\n" + joined(";")).encode(encoding)) == aoi.DecisionTable(
        TABLE
    )


def test_small_tables_with_pandas_labels(tmp_path):
    small = [[0, 1], [0, 0]]
    assert read(tmp_path, pd.DataFrame(small).to_csv()) == aoi.DecisionTable(small)
    assert read(tmp_path, "0,1\n0,0\n") == aoi.DecisionTable(small)


def test_binary_files(tmp_path):
    expected = aoi.DecisionTable(TABLE)
    assert read(tmp_path, saved(np.save, TABLE + 1.0), "a.npy") == expected
    assert read(tmp_path, saved(savemat, {"p": [0.9, 0.1], "D": TABLE + 1}), "a.mat") == expected
    both = saved(savemat, {"A": TABLE, "B": TABLE.T}, do_compression=True)
    assert read(tmp_path, both, "a.mat", variable="B", transpose=True) == expected
    with pytest.raises(aoi.InputError, match="A, B"):
        read(tmp_path, both, "a.mat")
    cube = np.indices((3, 3, 3)).argmax(axis=0)
    assert read(tmp_path, saved(np.save, cube + 1), "a.npy") == aoi.DecisionTable(cube)


def test_a_vector_is_a_curve(tmp_path):
    for text in (
        "1,2,3,7\n",
        "x\n1\n2\n3\n7\n",
        *(pd.Series([1, 2, 3, 7]).to_csv(index=index) for index in (True, False)),
    ):
        assert read(tmp_path, text) == aoi.SwitchingCurve([1, 2, 3, 7])


@pytest.mark.parametrize(
    ("data", "name", "message"),
    [
        ("", "a.csv", "no rows"),
        ("1,2,2\n1,1\n1,1,1\n", "a.csv", "line 2 has 2 numbers"),
        ("1,x,2\n1,1,2\n1,1,1\n", "a.csv", "line 1 has 'x'"),
        ("1,2,2\n\n1,,2\n1,1,1\n", "a.csv", "line 3 has an empty cell"),
        ("1,2,2\n1,1,3\n1,1,1\n", "a.csv", "line 2 has 3"),
        ("#VALUE!,2,2\n1,1,2\n1,1,1\n", "a.csv", "line 1 has '#VALUE!'"),
        ("NaN,NaN,NaN\n1,1,2\n1,1,1\n", "a.csv", "line 1 has 'NaN'"),
        ("1,1,2\n", "a.csv", "curve or a table"),
        (b"PK\x03\x04\0\0\0\x01" + bytes(range(256)), "a.xlsx", "save it as CSV"),
        (pickle.dumps(TABLE), "a.npy", "not a whole .npy"),
        (saved(np.save, TABLE.astype(object)), "a.npy", "never unpickled"),
        (saved(np.save, TABLE)[:-9], "a.npy", "not a whole .npy"),
        (saved(savemat, {"D": TABLE})[:-30], "a.mat", "not a whole .mat"),
        (pickle.dumps(TABLE), "a.pkl", "pickle"),
        (saved(savemat, {"s": {"T": TABLE}}), "a.mat", "s is a struct"),
        (b"MATLAB 7.3 MAT-file\0", "a.mat", "-v7"),
        ("aoi-fast policy 99\ncurve 1\n3\nend\n", "a.txt", "upgrade"),
        ("aoi-fast policy 1\ncurve 2\nslope 0\n3 4", "a.txt", "cut short"),
        ("aoi-fast policy 1\ntable 2 2\n1 2\n1 3\nend", "a.txt", "line 4"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, data, name, message):
    with pytest.raises(aoi.InputError, match=message):
        read(tmp_path, data, name)


def test_limits(tmp_path, monkeypatch):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with pytest.raises(aoi.LimitError, match="entries"):
        read(tmp_path, saved(np.lib.format.write_array_header_1_0, header), "a.npy")
    monkeypatch.setattr(limits, "MAX_BYTES", 10)
    with pytest.raises(aoi.LimitError, match="limit"):
        read(tmp_path, joined(","))


@given(curves, st.fractions(0, 5))
def test_curves_round_trip(tmp_path_factory, values, slope):
    file, curve = (
        tmp_path_factory.mktemp("curve") / "a.txt",
        aoi.SwitchingCurve(values, slope=slope),
    )
    aoi.write_policy(curve, file)
    assert aoi.read_policy(file) == curve


@pytest.mark.parametrize("table", [TABLE, np.indices((2, 3, 4)).argmax(axis=0), [0]])
def test_tables_round_trip(tmp_path, table):
    with pytest.warns(UserWarning, match="own text format"):
        aoi.write_policy(aoi.DecisionTable(table), tmp_path / "a.csv")
    assert aoi.read_policy(tmp_path / "a.csv") == aoi.DecisionTable(table)


def test_files_of_format_1_keep_opening():
    assert aoi.read_policy(STORED / "curve-1.txt") == aoi.SwitchingCurve([1, 1, 3], slope="1/9")
    assert aoi.read_policy(STORED / "table-1.txt") == aoi.DecisionTable(TABLE)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        yield "aoi-fast policy 1"
        raise OSError(28, "No space left on device")

    file = tmp_path / "a.txt"
    file.write_text("old")
    monkeypatch.setattr(policy_files, "native_lines", full_disk)
    with pytest.raises(aoi.InputError, match="No space"):
        aoi.write_policy(aoi.SwitchingCurve([2]), file)
    assert [(f.name, f.read_text()) for f in tmp_path.iterdir()] == [("a.txt", "old")]


def test_the_command_says_what_it_read_and_warns_of_the_edge(cli, tmp_path):
    (tmp_path / "a.csv").write_text(FRAME.to_csv())
    status, _, err = cli("solve", 0.6, 0.2, "--policy", tmp_path / "a.csv")
    assert status == 0
    for fact in (
        "5 x 4 table",
        "agent 1 runs down the rows",
        "labelled 0 to 1",
        "beyond the table",
    ):
        assert fact in err
    assert cli("solve", 0.6, 0.2, "--policy", tmp_path / "missing.csv")[0] == 2
    assert "beyond the table" in cli("simulate", 0.6, 0.2, "--policy", tmp_path / "a.csv")[2]
    assert (
        cli("solve", 0.6, 0.2, "--policy", tmp_path / "a.csv", "--out", tmp_path / "a.csv")[0] == 2
    )
    assert (tmp_path / "a.csv").read_text() == FRAME.to_csv()
