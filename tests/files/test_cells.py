"""Policies, plants and sweeps drop a cell only on evidence, and say so if it is weak."""

import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat
from support import close

import aoi_fast as aoi
from aoi_fast._cli.cost import read_cost

from .test_policy_files import TABLE, joined, read, saved

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PLANT = [[1.1, 0.2], [0, 0.9]]
FRAME = pd.DataFrame(PLANT)
CURVE = [-(-age // 3) for age in range(1, 21)]
DAMAGE = ["", "NaN", "-inf", "NA", "#DIV/0!", "1.1x", "O.9", "-", "1+2j", "1e999", "=B2"]


def plant(tmp_path, data, **options):
    file = tmp_path / "plant.csv"
    file.write_bytes(data.encode() if isinstance(data, str) else data)
    return aoi.costs.read_matrix(file, **options).tolist()


def as_csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def workbook(rows, *, merge=None, saved_value=None, is_calculated=True):
    """Write a sheet. openpyxl saves no value with a formula, so `saved_value` is put in."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    if merge:
        book.active.merge_cells(merge)
    book.calculation.fullCalcOnLoad = None if is_calculated else True
    source = zipfile.ZipFile(io.BytesIO(saved(book.save)))
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name in source.namelist():
            xml = source.read(name).decode()
            if saved_value is not None:
                xml = re.sub(r"</f><v ?(/>|></v>)", f"</f><v>{saved_value}</v>", xml)
            archive.writestr(name, xml)
    return file.getvalue()


SAME_PLANT = {
    "semicolons": "1,1;0,2\n0;0,9\n",
    "spaces": "1,1 0,2\n0 0,9\n",
    "tabs": "1,1\t0,2\n0\t0,9\n",
    "quotes": '"1,1","0,2"\n0,"0,9"\n',
    "trailing separators": "1.1,0.2,\n0,0.9,\n",
    "title": "Plant 1\n1.1,0.2\n0,0.9\n",
    "pandas": FRAME.to_csv(),
    "pandas header": FRAME.to_csv(index=False),
    "pandas index": FRAME.to_csv(header=False),
    "pandas named index": FRAME.to_csv(index_label="state"),
    "pandas printed": FRAME.to_string(),
    "pandas sheet": saved(FRAME.to_excel, startrow=2, startcol=1),
    "R csv": '"","V1","V2"\n"1",1.1,0.2\n"2",0,0.9\n',
    "R table": '"V1" "V2"\n"1" 1.1 0.2\n"2" 0 0.9\n',
    "R printed": "     [,1] [,2]\n[1,]  1.1  0.2\n[2,]  0.0  0.9\n",
    "MATLAB printed": "A =\n\n    1.1000    0.2000\n         0    0.9000\n",
    "savetxt": saved(np.savetxt, PLANT, header="a plant"),
    "repr": repr(np.array(PLANT)),
    "columns in another order": ",speed,place\nplace,0.2,1.1\nspeed,0.9,0\n",
    "merged title": workbook([["The plant"], [], *PLANT], merge="A1:B1"),
    "saved formula": workbook([["=1+0.1", 0.2], [0, 0.9]], saved_value=1.1),
    "saved zero": workbook([[1.1, 0.2], ["=1-1", 0.9]], saved_value=0),
}


@pytest.mark.parametrize("data", SAME_PLANT.values(), ids=SAME_PLANT)
def test_a_plant_reads_like_the_clean_file(tmp_path, data):
    assert plant(tmp_path, data) == PLANT


@pytest.mark.parametrize("text", ['"1,3"', "1,3;", "A,1.3", ",a\n0,1.3", "A = [1.3]"])
def test_a_scalar_plant(tmp_path, text):
    assert plant(tmp_path, text) == [[1.3]]


def test_entries_that_happen_to_count_are_kept(tmp_path):
    rng = np.random.default_rng(0)
    for size in (1, 2, 3, 4):
        for first in (0, 1):
            matrix = rng.integers(-9, 9, (size, size))
            matrix[0] = matrix[:, 0] = first + np.arange(size)
            names = list("abcd"[:size])
            named = pd.DataFrame(matrix, names, names)
            for text in (as_csv(matrix), named.to_csv(), named.to_csv(header=False)):
                assert plant(tmp_path, text) == matrix.tolist()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        *((text, "decimal comma") for text in ("1,3", "0,9", "-0,9", "A\n1,3", "[1,3]")),
        ("1,1,0,2\n0,0,9\n", "decimal comma"),
        ("[1,1 0,2; 0 0,9]", "decimal comma"),
        ("1,250\t0.5\n0\t1\n", "thousands"),
        (",0.2\n0,0.9\n", "line 1 has an empty cell"),
        (",1.0,2.0\n1.0,0.5,0.2\n2.0,0.1,0.9\n", "line 1 has an empty cell"),
        ("a,1,2\nb,3,\n", "line 2 .* an empty cell"),
        ("0,1,\n0,0,1\n1,2,3\n", "line 1 .* an empty cell"),
        ("[1,,2; 3,4]", "empty cell"),
        ("1;3", "not square"),
        ("x,y\n0,0.9\n", "not square"),
        ("[0 1; 2 3; 4 5]", "not square"),
        ("1.0e+03 *\n1 2 3 4\n1 2 3 4\n1 2 3 4\n1 2 3 4\n", r"line 1 has '\*'"),
        (saved(np.save, [[1, np.nan], [0, 1]]), "row 1 has nan in column 2"),
        (saved(savemat, {"A": [[1j]]}), "complex"),
        (workbook([[1.1, 0.2], [0, 0.9]], merge="A1:B1"), "empty cell"),
    ],
    ids=lambda value: value if isinstance(value, str) else "binary",
)
def test_a_bad_plant_names_the_cause(tmp_path, data, message):
    with pytest.raises(aoi.InputError, match=message):
        plant(tmp_path, data)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cell_is_never_a_label(tmp_path, damage):
    for reader, clean in ((plant, PLANT), (plant, np.eye(3)), (read, TABLE + 1), (read, TABLE)):
        cases = []
        for place in np.ndindex(np.shape(clean)):
            cases.append(np.array(clean, object))
            cases[-1][place] = damage
        if damage:  # the whole first row, the whole first column, and both
            rows, columns = np.indices(np.shape(clean))
            for where in (rows == 0, columns == 0, (rows == 0) | (columns == 0)):
                cases.append(np.where(where, damage, np.array(clean, object)))
        for cells in cases:
            with pytest.raises(aoi.InputError, match=re.escape(damage) or "empty cell"):
                reader(tmp_path, as_csv(cells))


@pytest.mark.parametrize(
    ("reader", "rows", "cell"),
    [
        (plant, [["=1+0.1", 0.2], [0, 0.9]], "A1"),
        (plant, [["=1", "=2"], ["=3", 0.9]], "A1"),
        (plant, [[1.1, "=2"], ["=3", "=4"]], "B1"),
        (plant, [[1.1, 0.2], [0, "=4"]], "B2"),
        (read, [["=1"], *([value] for value in CURVE[1:])], "A1"),
        (read, [[*CURVE[:-1], "=7"]], "T1"),
        (read, [*TABLE.tolist(), ["=0"] * 4], "A6"),
        (read, [["=0", *row] for row in TABLE.tolist()], "A1"),
        (read, [["age2", "threshold"], [1, 1], [2, 3], [3, "=4"]], "B4"),
    ],
)
def test_a_formula_without_a_value_is_named(tmp_path, reader, rows, cell):
    as_xlsxwriter_saves_it = workbook(rows, saved_value=0, is_calculated=False)
    for data in (workbook(rows), as_xlsxwriter_saves_it):
        with pytest.raises(aoi.InputError, match=f"cell {cell} has a formula"):
            reader(tmp_path, data)


@pytest.mark.filterwarnings("ignore:.*beyond the table")
def test_a_curve_with_a_saved_formula(tmp_path):
    data = workbook([["=2-1"], *([value] for value in CURVE[1:])], saved_value=1)
    assert aoi.solve([0.6, 0.2], read(tmp_path, data)).mean() == close(10.45701825032152, 1e-14)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("line", [1, 3, 6])
def test_a_row_of_separators_is_skipped_with_its_number(tmp_path, separator, line):
    lines = joined(separator).splitlines()
    lines.insert(line - 1, 3 * separator)
    with pytest.warns(UserWarning, match=f"skipped line {line},"):
        assert read(tmp_path, "\n".join(lines)) == aoi.DecisionTable(TABLE)
    lines = pd.DataFrame(TABLE).to_csv(sep=separator).splitlines()
    lines.insert(line - 1, 4 * separator)
    assert read(tmp_path, "\n".join(lines)) == aoi.DecisionTable(TABLE)  # labels show no loss


@pytest.mark.parametrize(
    ("reader", "data", "message"),
    [
        (plant, "1,2\n3,4\n5,6\n", "skipped line 1 as a header"),
        (plant, "0,3,4\n1,5,6\n", "skipped the first column"),
        (plant, ",0\n0,0.9\n", "its first cell is empty"),
        (plant, "1.1,0.2\n,\n0,0.9\n", "skipped line 2"),
        (read, workbook([[1, 2, 2], [], [1, 1, 2]]), "skipped line 2"),
        (read, ",1,2,2\n,1,1,2\n", "empty first column"),
        (read, "1,2,3,\n", "ends in an empty cell"),
        (read, "x1,1,2,2\nx2,1,1,2\nx4,1,1,1\n", "x1 to x4 do not count"),
        (read, "threshold\nabout 1\n1\n3\n", "skipped line 2 as a title"),
        (read, "threshold\n-\n1\n3\n", "skipped line 2, with no values"),
    ],
    ids=range(10),
)
def test_a_guess_comes_with_a_warning(tmp_path, reader, data, message):
    with pytest.warns(UserWarning, match=message):
        reader(tmp_path, data)


@pytest.mark.parametrize("data", ["1.3", saved(np.save, 1.3)], ids=["text", "npy"])
def test_a_variable_that_has_no_effect(tmp_path, data):
    with pytest.warns(UserWarning, match="variable has no effect"):
        assert plant(tmp_path, data, variable="A") == [[1.3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,2,remark\n1,1,2\n1,1,1\n", "line 1 has 'remark'"),
        ("1x\n2\n3\n", "line 1 has '1x'"),
        (",1,2\n1,1,2\n1,1,1\n", "line 1 has an empty cell"),
        ("y1,y2,y3\n1,2,\n1,1,\n", "names 3 columns"),
        (",1,2,3\n1,1,2,2\n2,1,1,2\n4,1,1,1\n", "does not count the ages"),
    ],
)
def test_a_policy_loses_no_row_or_column(tmp_path, text, message):
    with pytest.raises(aoi.InputError, match=message):
        read(tmp_path, text)


def test_short_policies_with_labels(tmp_path):
    for text in ('Report\n""\nthreshold\n1\n3\n', "age2,threshold\n-,-\n1,1\n2,3\n3,3\n"):
        assert read(tmp_path, text).values[:2] == (1, 3)
    assert read(tmp_path, "0,1,2,3\n1,2,3,7\n") == aoi.SwitchingCurve([1, 2, 3, 7])
    table = aoi.DecisionTable([[0, 1], [0, 0], [0, 0]])
    assert read(tmp_path, "x1,0,1\nx2,0,0\nx3,0,0\n") == table
    assert read(tmp_path, "V1 V2\n1 1 2\n2 1 1\n") == aoi.DecisionTable([[0, 1], [0, 0]])


def test_inline_matrices():
    for text in ("1.1,0.2;0,0.9", "[1.1 0.2; 0 9/10]", "[[1.1, 0.2], [0, 0.9]]"):
        assert repr(read_cost(f"estimation:{text}")) == repr(aoi.costs.Estimation(PLANT))
    for text in ("0,9", "1,1 0,2;0 0,9", "0.9+1,5"):
        with pytest.raises(aoi.InputError, match="decimal comma"):
            read_cost(f"estimation:{text}")
    for text in (",9", "1,,2;3,4"):
        with pytest.raises(aoi.InputError, match="empty cell"):
            read_cost(f"estimation:{text}")


def sweep(tmp_path, lines, header="policy,p1,mean,error_bound,error"):
    (tmp_path / "sweep.csv").write_text(f"{header}\n{lines}")
    return aoi.read_sweep(tmp_path / "sweep.csv")


def test_a_sweep_keeps_a_row_that_looks_like_a_comment(tmp_path):
    rows = sweep(tmp_path, "#1,0.5,2,0,\n# a remark\nb,0.25,4,0,,,\n")
    assert [(row["policy"], row["mean"]) for row in rows] == [("#1", 2), ("b", 4)]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("a,0.5,2,0,\n,,,,\nb,0.25,4,0,\n", "skipped line 3"),
        ("a,0.5,,0,\n", "line 2 has an empty cell"),
        ("a,0.5,2,0,\nb,0.25,4,0", "line 3, which is cut short"),
    ],
)
def test_a_sweep_warns_of_what_is_lost(tmp_path, lines, message):
    with pytest.warns(UserWarning, match=message):
        sweep(tmp_path, lines)


def test_a_sweep_refuses_what_is_ambiguous(tmp_path):
    with pytest.raises(aoi.InputError, match="thousands"):
        sweep(tmp_path, 'a,0.5,2.5,0,\nb,0.001,"1,000",0,\n')
    with pytest.raises(aoi.InputError, match="two columns mean"):
        sweep(tmp_path, "2,0,3\n", header="mean,error_bound,Mean")
    with pytest.raises(aoi.InputError, match="line 4 is damaged: its mean cannot be '#REF!'"):
        sweep(tmp_path, 'a,0.5,,,"two\nlines"\nb,0.25,#REF!,0,\n')
