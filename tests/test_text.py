import numpy as np
import pytest

from torchtv.files.arrays import read_array

VALUES = [1.5, -0.25, 1234.5, 3e-7, 12.0]
COLUMN = "1.5\n-0.25\n1234.5\n3e-07\n12\n"
COMMAS = COLUMN.replace(".", ",")


def read(tmp_path, content, shape=(5,), name="y.csv", **options):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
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
