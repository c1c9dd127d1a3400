import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from torchtv.io.arrays import read_array
from torchtv.io.text import read_table

VALUES = [1.5, -0.25, 1234.5, 3e-7, 12.0]
COLUMN = "1.5\n-0.25\n1234.5\n3e-07\n12\n"
COMMAS = COLUMN.replace(".", ",")


def read(tmp_path, content, shape=(5,), name="y.csv", **options):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    options = {"decimal": None, "column": None} | options  # as `reconstruct` has them
    return read_array(path, lambda found: found == shape, f"shape {shape}", **options).numpy()


@pytest.mark.parametrize(
    "content",
    [
        COLUMN,
        COMMAS,
        COLUMN.encode("utf-8-sig"),
        COLUMN.encode("utf-16"),
        COMMAS.encode("utf-16-be"),
        ("Intensität (µV)\n" + COMMAS).encode("cp1252"),
        ("測定値\n" + COLUMN).encode("shift_jis"),
        "Run 3, camera A\n2024-05-01\n\nvalue\n" + COMMAS.replace("\n", "\r\n\r\n"),
        "# comment\n" + COLUMN.replace("\n", ",\r") + ",,\n\x1a",
        "sep=;\n" + COMMAS.replace("\n", ";"),
        COLUMN.replace("\n", "\t"),
        COLUMN.replace("\n", "   "),
        COMMAS.replace("\n", " "),
        '"1,5","-0,25","1.234,5","3E-07","12"',
        '1.5\n\u22120.25\n"1,234.5"\n3D-07\n+12\n',
        "1,5\n-0,25\n1\xa0234,5\n3e-07\n12\n",
        ",0\n" + "".join(f"{i},{v}\n" for i, v in enumerate(VALUES)),
        "0\n" + COLUMN,
        "pattern;volts\n" + "".join(f"{i};{v}\n" for i, v in enumerate(COMMAS.split(), start=1)),
    ],
)
def test_lab_text_reads_like_a_clean_file(tmp_path, content):
    assert read(tmp_path, content, name="Y.CSV").tolist() == VALUES


def test_matrices_and_complex_numbers(tmp_path):
    for content in ("1,0,1\n0,1,1\n", "a;b;c\n1;0;1\n\n0;1;1", ",0,1,2\n0,1,0,1\n1,0,1,1\n"):
        assert read(tmp_path, content, (2, 3)).tolist() == [[1, 0, 1], [0, 1, 1]]
    assert read(tmp_path, "1+2i,3-0.5i\n", (2,)).tolist() == [1 + 2j, 3 - 0.5j]
    np.savetxt(tmp_path / "z.txt", [1 + 2j, 3 - 0.5j])
    assert read(tmp_path, (tmp_path / "z.txt").read_text(), (2,)).tolist() == [1 + 2j, 3 - 0.5j]


def test_an_ambiguous_comma_is_explained_and_can_be_settled(tmp_path):
    content = "1,234\n12,500\n"
    with pytest.raises(ValueError, match=r"ambiguous: in line 1, '1,234'.*--decimal"):
        read(tmp_path, content, (2,))
    assert read(tmp_path, content, (2,), decimal=",").tolist() == [1.234, 12.5]
    assert read(tmp_path, content, (2,), decimal=".").tolist() == [1234, 12500]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1\n2\noops\n4\n5\n", "line 3 has 'oops'"),
        ("#DIV/0!,2,7\n4,5,6\n", "line 1 has '#DIV/0!'"),
        ("1;2\n3\n", "line 2 has 1 numbers"),
        ("1;;3;4;5\n", "an empty cell"),
        ("1\n2\nnan\n4\n5\n", "must be finite"),
        ("4\n2\n", "holds 2 rows of 1"),
        ("title only\n", "no rows of numbers"),
        ("x,y\n" + "7,5\n" * 5, "ambiguous"),
    ],
)
def test_bad_text_names_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("0,498\n10,279\n20,606\n30,355\n", None),
        ("time counts\n0.1 498\n0.25 279\n0.3 606\n0.7 355\n", None),
        ("# pos,neg\n5123,498\n7311,279\n4040,606\n6555,355\n", "neg"),
        ("498 512\n279 731\n606 404\n355 655\n", "1"),
    ],
)
def test_two_columns(tmp_path, content, column):
    assert read(tmp_path, content, (4,), column=column).tolist() == [498, 279, 606, 355]
    if column:
        with pytest.raises(ValueError, match=r"2 columns .*--column"):
            read(tmp_path, content, (4,))


@pytest.mark.parametrize(
    "content", ["index,signal\n0,\n1,\n2,\n", "0;\n1;\n2;\n", "t;v\n5;\n7;\n9;\n"]
)
def test_an_empty_column_is_not_its_index(tmp_path, content):
    with pytest.raises(ValueError, match="is empty"):
        read(tmp_path, content, (3,))


@settings(max_examples=600)
@given(
    seed=st.integers(0, 1000),
    rows=st.integers(4, 9),
    columns=st.sampled_from(["y", "iy", "ty", "yz", "ity", "tyz", "yzw"]),
    separator=st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
    mark=st.sampled_from(".,"),
    style=st.sampled_from(["{:.0f}", "{:.2f}", "{:.3f}", "{:.4e}"]),
    header=st.sampled_from(["", "{names}\n", "# {names}\n", "Run 3, left\n\n{names}\n", "Run 3\n"]),
    scale=st.sampled_from([9, 900, 9000]),
    told=st.booleans(),
)
def test_a_table_is_read_right_or_refused(
    tmp_path_factory, seed, rows, columns, separator, mark, style, header, scale, told
):
    if mark in separator:
        mark = "."
    values = np.random.default_rng(seed).uniform(scale / 9, scale, (3, rows))
    cells = {name: [style.format(x) for x in row] for name, row in zip("yzw", values)}
    cells |= {"i": list(map(str, range(rows))), "t": [style.format(10 * k) for k in range(rows)]}
    body = (
        separator.join(cells[name][k].replace(".", mark) for name in columns) for k in range(rows)
    )
    content = header.format(names=separator.join(columns)) + "\n".join(body)
    folder, options = tmp_path_factory.getbasetemp(), {"decimal": mark if told else None}
    try:
        found = read(folder, content, (rows,), **options).tolist()
    except ValueError as error:
        assert "--column" in str(error) or "--decimal" in str(error)
        assert "z" in columns or not told or scale == 9 or len(set(cells["y"])) < rows
    else:
        assert "z" not in columns and found == list(map(float, cells["y"]))
    if "z" in columns:
        options = {"decimal": mark, "column": str(columns.index("z") + 1)}
        assert read(folder, content, (rows,), **options).tolist() == list(map(float, cells["z"]))


@pytest.mark.parametrize("remarks", [["ok"] * 5, ["", "", '"lamp, flickers"', "", "run 2"]])
def test_a_column_of_remarks_is_passed_over(tmp_path, remarks):
    values, path = [3.5, 1.25, 8.0, 2.0, 7.5], tmp_path / "y.csv"
    rows = [f"{k},{x},{remark}" for k, (x, remark) in enumerate(zip(values, remarks))]
    path.write_text("\n".join(["t,signal,note", *rows]))
    for column in (None, "signal", "2"):
        assert read_table(path, (5,).__eq__, "", column=column).tolist() == values
    with pytest.raises(ValueError, match="holds words"):
        read_table(path, (5,).__eq__, "", column="note")


@pytest.mark.parametrize("first", ["0,ERR", "0,"])
def test_a_bad_first_row_is_named(tmp_path, first):
    (path := tmp_path / "y.csv").write_text(f"t,signal\n{first}\n1,2.5\n2,1.5\n3,4.5\n4,0.5")
    with pytest.raises(ValueError, match="line 2"):
        read_table(path, (5,).__eq__, "")
