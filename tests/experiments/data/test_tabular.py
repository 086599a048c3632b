import bz2
import gzip
import io
import json
import lzma

import numpy as np
import pytest

from alsh.cli import main
from alsh.experiments.data.tabular import load_tabular, read_rows
from alsh.experiments.errors import UserError

FEATURES = np.array([[1.5, 0, -2], [0.25, 3, 0], [0, 1e-3, 4]], np.float32)
ROWS = "1.5,0,-2,7\n0.25,3,0,-1\n0,1e-3,4,7\n"
CSV = "a,b,c,kind\n" + ROWS
LIBSVM = "7 1:1.5 3:-2\n-1 1:0.25 2:3\n+7 2:1e-3 3:4 \n"

TEXTS = {
    "header": CSV,
    "no header": ROWS,
    "crlf": CSV.replace("\n", "\r\n"),
    "tabs": CSV.replace(",", "\t"),
    "spaces": ROWS.replace(",", "  "),
    "padded": CSV.replace(",", " , "),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": ROWS.replace(",", "\t").replace(".", ","),
    "blank lines": "\n" + CSV.replace("\n", "\n\n") + ",,,\n",
    "title": "Survey of 2024, part 1\n\n" + CSV,
    "padded title": "Survey,,,\n" + CSV,
    "quoted": "\n".join(",".join(f'"{v}"' for v in line.split(",")) for line in CSV.split()),
    "label named and first": "Target,a,b,c\n7,1.5,0,-2\n-1,0.25,3,0\n7,0,1e-3,4",
    "pandas index": ",a,b,c,kind\n" + "".join(f"{i},{row}\n" for i, row in enumerate(ROWS.split())),
    "code fence": f"```csv\n{CSV}```\n",
    "separator line": "sep=;\n" + CSV.replace(",", ";"),
    "label name in capitals": " LABEL ,a,b,c\n7,1.5,0,-2\n-1,0.25,3,0\n7,0,1e-3,4",
    "line break in a name": CSV.replace("a,", '"a\n(cm)",'),
    "padded with NULs": CSV.replace("7\n", "7\0\0\n"),
    "full-width digits": CSV.replace("1.5", "\uff11\uff0e\uff15"),
    "brackets and a trailing minus": CSV.replace("-2", "(2)").replace("-1", "1-"),
    "libsvm": LIBSVM,
    "libsvm with a title, tabs and crlf": ("My data\n\n" + LIBSVM)
    .replace(" ", "\t")
    .replace("\n", "\r\n"),
    "libsvm from zero": "7 0:1.5 2:-2\n-1 0:0.25 1:3\n7 1:1e-3 2:4 # note\n",
}
ENCODINGS = [
    *(
        lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le")
    ),
    *(lambda text, module=module: module.compress(text.encode()) for module in (gzip, bz2, lzma)),
]


def assert_reads(path, content):
    path.write_bytes(content)
    rows = read_rows(path)
    np.testing.assert_array_equal(rows.features, FEATURES)
    assert rows.targets.tolist() == [7, -1, 7]


@pytest.mark.parametrize("name", TEXTS)
def test_layouts(name, tmp_path):
    assert_reads(tmp_path / "rows", TEXTS[name].encode())


@pytest.mark.parametrize("text", [CSV, ROWS, LIBSVM])
@pytest.mark.parametrize("encode", ENCODINGS)
def test_encodings_and_compression(text, encode, tmp_path):
    assert_reads(tmp_path / "rows", encode(text))


@pytest.mark.parametrize(
    "labels", [("no", "yes"), ("-1", "1"), ("0.5", "2.5"), ("NA", "é"), ("False", "True")]
)
def test_any_two_label_values(labels, tmp_path, alsh_command):
    (tmp_path / "t.csv").write_text("".join(f"{i + 10},{labels[i % 2]}\n" for i in range(20)))
    data = load_tabular(tmp_path / "t.csv")
    assert data.class_names == list(labels)
    assert (data.train.targets == data.train.features[:, 0] % 2).all()
    found = json.loads(alsh_command("inspect", tmp_path / "t.csv", "--json")[1])
    assert (found["train"], found["test"], found["classes"]) == (16, 4, 2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"1,400.25",0\n7,1\n', 1400.25),
        ("1.400,25;0\n7;1\n", 1400.25),
        ("1\xa0400,25;0\n7;1\n", 1400.25),
        ("1'400.25;0\n7;1\n", 1400.25),
        ('"1,400",0\n"1,000,000",1\n', 1400),
        ('"1,400",0.5,0\n7,1,1\n', 1400),
        ("1.400;0,5;0\n7;1;1\n", 1400),
        ("1.400;0.5;0\n7;1;1\n", 1.4),
        ("1,400;0\n7;1\n", 1.4),
    ],
)
def test_thousands_are_told_from_decimals_by_the_other_numbers(text, expected, tmp_path):
    (tmp_path / "t").write_bytes(text.encode())
    assert read_rows(tmp_path / "t").features[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("labels", "names", "note"),
    [
        (["yes", "yes", " YES ", "Yes.", "no"], ["no", "yes"], "also spelled 'YES', 'Yes.'"),
        (["caf\xe9", "cafe\u0301", "tea"], ["caf\xe9", "tea"], "held out"),
        (["a", "A", "b"], ["A", "a", "b"], "differ in case"),
        (["AaBb", "aabb", "AABB"], ["AABB", "AaBb", "aabb"], "differ in case"),
    ],
)
def test_spellings_of_one_label_are_one_class(labels, names, note, tmp_path):
    (tmp_path / "t").write_bytes("".join(f"9,{label}\n" for label in labels * 3).encode())
    data = load_tabular(tmp_path / "t")
    assert data.class_names == names and note in data.notes[0]


def test_a_stray_byte_spoils_no_other_letter_and_is_noted(tmp_path):
    (tmp_path / "t").write_bytes("1,th\xe9\n2,caf\xe9\n".encode() + "3,caf\xe9\n".encode("cp1252"))
    data = load_tabular(tmp_path / "t")
    assert data.class_names == ["caf\xe9", "th\xe9"] and "line 3: not UTF-8" in data.notes[0]


def test_a_label_that_the_terminal_cannot_show_is_escaped(tmp_path, monkeypatch):
    (tmp_path / "t").write_bytes("1,th\xe9\n2,milk\n".encode() * 2)
    monkeypatch.setattr("sys.stdout", out := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["inspect", str(tmp_path / "t")]) == 0
    out.seek(0)
    assert "milk, th\\xe9" in out.read()


def test_a_test_files_columns_are_matched_by_name(tmp_path):
    (tmp_path / "a").write_text(CSV)
    (tmp_path / "b").write_text("Kind,C,A,B\n7,3,1,2\n")
    data = load_tabular(tmp_path / "a", tmp_path / "b")
    assert data.test.features.tolist() == [[1, 2, 3]] and data.test.targets.tolist() == [1]
    assert data.notes == ["no column is named label, so the last, kind, is taken"]


def test_a_sparse_test_file_may_be_narrower(tmp_path):
    (tmp_path / "a").write_text(LIBSVM)
    (tmp_path / "b").write_text("7 1:5\n")
    assert load_tabular(tmp_path / "a", tmp_path / "b").test.features.tolist() == [[5, 0, 0]]


@pytest.mark.parametrize(
    ("train", "test", "message"),
    [
        (CSV + "1,2", None, "line 5: 2 values"),
        (CSV + "1,,3,7", None, "line 5, column b: '' is empty"),
        (CSV + "1,n/a,3,7", None, "line 5, column b: 'n/a' is not a finite number"),
        ("a,b,kind\n?,?,7\n1,2,-1\n3,4,7\n", None, "line 2"),
        ("1,234\t1\n5,678\t0\n", None, "decimals or thousands"),
        (LIBSVM + "7 2:", None, "line 4: not a LIBSVM row"),
        (LIBSVM + "7 2000000000:1", None, "the limit is"),
        ("a,b,label\n1,2,\n3,4,\n", None, "header has 3 names, and the rows have 2"),
        ("", None, "not a table"),
        (CSV, "1,2,3\n4,5,6\n", "lack labels"),
        (CSV, "1,2,3,9\n", "has the label 9"),
        (CSV, "b,a,d,kind\n" + ROWS, r"other column names .*\(c, d\)"),
        ("a,b,label\n1,red,0\n2,blue,1\n", None, "column b: 'red' is text, as is the whole"),
        ("1.5;1\n2,5;0\n", None, "line 2, column 1: '2,5' has a decimal comma, and others"),
        ("a,b,label\n1,2,\n3,4,\n", None, "is the column label empty"),
        ("a,b,label\n", None, "no rows of numbers"),
        ("PK\x03\x04", None, "save the sheet as CSV"),
    ],
)
def test_faults_are_named(train, test, message, tmp_path):
    (tmp_path / "a").write_text(train)
    (tmp_path / "b").write_text(test or "")
    with pytest.raises(UserError, match=message):
        load_tabular(tmp_path / "a", test and tmp_path / "b")
