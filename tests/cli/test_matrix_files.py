"""Harwell–Boeing, Rutherford–Boeing, MATLAB and the other kinds of file that hold a matrix."""

import bz2
import io
import json
import lzma
import os
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import error

from lsops._cli import files, main
from lsops._cli.text import Wanted

PROBLEMS = Path(os.environ.get("LSOPS_PROBLEMS", Path(__file__).parents[3] / "shared/problems"))
TALL = np.array([[1.5, 0, -2], [0, -250, 0], [-0.25, 0, 0], [4, -8, -16], [0, 0, 3]])
SIDES = np.array([[1.0, -2, -3, 4, 5], [-6, 7, 0, 0, -1.5]]).T
LOWER = np.tril(TALL[2:], -1) + np.tril(TALL[:3], -1)


@pytest.fixture
def read(tmp_path):
    def run(content, name="A", length=None):
        path = tmp_path / "file"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        array, b = files.read(path, Wanted(name, length))[:2]
        return array.toarray() if sp.issparse(array) else array, b

    return run


def cards(values, repeat, spell):
    if np.iscomplexobj(values):
        values = np.ravel(values).view(float)
    fields = [spell(value) for value in np.ravel(values)]
    return ["".join(fields[i : i + repeat]) for i in range(0, len(fields), repeat)]


def boeing(kind, matrix, form="(3E10.3)", spell="{:10.3E}".format, sides=None, layout="F"):
    """Write a file in which the fields touch."""

    def compressed(A):
        integers = cards(A.indptr + 1, 4, "{:2}".format), cards(A.indices + 1, 5, str)
        return [*integers, cards(A.data, 3, spell)]

    A, extra, tail = sp.csc_array(matrix), [], []
    parts = compressed(A)
    if kind[0] in "Pp":
        parts[2], form = [], ""
    if sides is not None:
        B = sp.csc_array(sides)
        extra = [f"{layout[:3]:14}{B.shape[1]:14}{B.nnz * (layout == 'M'):14}"]
        tail = cards(sides.T, 3, spell)
        if layout == "M":
            tail = [line for part in compressed(B) for line in part]
        elif layout == "F   by lines":
            tail = [line for side in sides.T for line in cards(side, 3, spell)]
        elif layout == "FGX":
            tail += 2 * cards(9 + sides.T, 3, spell)
    counts = [*map(len, parts), *[len(tail)] * kind.isupper()]
    header = [
        f"{'A title, with 3 commas, (brackets), and more':72}KEY",
        "".join(f"{count:14}" for count in [sum(counts), *counts]),
        f"{kind:14}" + "".join(f"{size:14}" for size in (*A.shape, A.nnz, 0)),
        f"{'(4I2)':16}{'(5i1)':16}{form:20}{'(3E10.3)' * bool(extra)}",
    ]
    return "\n".join([*header, *extra, *parts[0], *parts[1], *parts[2], *tail]) + "\n"


@pytest.mark.parametrize(
    ("kind", "stored", "matrix"),
    [
        ("RRA", TALL, TALL),
        ("rra", TALL.T, TALL.T),
        ("RUA", TALL[:3], TALL[:3]),
        ("CRA", TALL * (1 - 2j), TALL * (1 - 2j)),
        ("PRA", TALL, TALL != 0),
        ("RSA", LOWER + np.eye(3), LOWER + LOWER.T + np.eye(3)),
        ("rsa", LOWER.T, LOWER + LOWER.T),
        ("psa", LOWER, LOWER + LOWER.T != 0),
        ("RZA", LOWER, LOWER - LOWER.T),
        ("CHA", 1j * LOWER + np.eye(3), 1j * (LOWER - LOWER.T) + np.eye(3)),
        ("csa", 1j * LOWER, 1j * (LOWER + LOWER.T)),
        ("RRA", 0 * TALL, 0 * TALL),
    ],
)
def test_kinds_of_harwell_boeing(read, kind, stored, matrix):
    A, b = read(boeing(kind, stored))
    assert np.array_equal(A, matrix)
    assert b is None


@pytest.mark.parametrize(
    ("form", "spell", "factor"),
    [
        ("(1P,3D10.3)", lambda v: f"{v:10.3E}".replace("E", "D"), 1),
        ("(1p3e10.3)", lambda v: f"{v:10.3e}".replace("e+", "e "), 1),
        ("(3(1X,ES10.3))", " {:10.3E}".format, 1),
        ("(3E10.3)", lambda v: f"{v * 1e-200:11.3E}".replace("E", ""), 1e-200),
        ("(3F7.2)", "{:7.2f}".format, 1),
        ("(3F6.2)", lambda v: f"{round(100 * v):6}", 1),  # the point is implied
        ("(2P,3F8.1)", lambda v: f"{100 * v:8.1f}", 1),  # without an exponent, the scale applies
        ("(3I5)", lambda v: f"{round(4 * v):5}", 4),
    ],
)
def test_fortran_formats(read, form, spell, factor):
    assert np.allclose(read(boeing("RRA", TALL, form, spell))[0], factor * TALL, 1e-15, 0)


@pytest.mark.parametrize("layout", ["F", "FGX", "F   by lines", "M"])
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(("kind", "unit"), [("RRA", 1), ("CRA", 1 - 2j), ("PRA", 1)])
def test_right_hand_sides_of_harwell_boeing(read, layout, count, kind, unit):
    text = boeing(kind, unit * TALL, sides=(sides := unit * SIDES[:, :count]), layout=layout)
    assert np.array_equal(read(text)[1], sides.squeeze())
    assert np.array_equal(read(text, "b", 5)[0], sides.squeeze())


def test_what_hb_write_writes(read, rng):
    A = sp.random_array((40, 40), density=0.2, rng=rng, format="csc")
    A.data = rng.normal(size=A.nnz) * 10.0 ** rng.integers(-200, 200, A.nnz)
    scipy.io.hb_write(file := io.StringIO(), A)
    assert np.array_equal(read(file.getvalue())[0], A.toarray())


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("-2.500E-01", "-2.5x0E-01", "line 8, column 11: expected a value, found '-2.5x0E-01'"),
        ("13424", "13429", "line 6, column 5: expected a row index from 1 to 5, found 9"),
        (" 1 4 6 9", " 1 6 4 9", "line 5: column pointers must rise from 1 to 9"),
        ("-1.600E+01 3.000E+00\n", "", "cut short before its last value"),
        ("-1.600E+01 3.000E+00\n", "-1.600E+01\n", "line 10, column 11: expected a value"),
        ("-1.600E+01 3.000E+00\n", "-1.600E+01 3.0", "cut short within its last value"),
        ("RRA", "RRE", "line 3: this holds finite elements"),
        ("RRA", "RSA", "line 3: a symmetric matrix must be square"),
        ("(3E10.3)", "(3A10)", r"line 4: cannot read the Fortran format '\(3A10\)'"),
        ("             5", " 5000000000000", "line 3: a 5000000000000×3 problem needs"),
    ],
)
def test_damaged_harwell_boeing(read, old, new, complaint):
    text = boeing("RRA", TALL)
    with pytest.raises(ValueError, match=complaint):
        read(text.replace(old, new, 1))


def matlab(variables, version):
    file = io.BytesIO()
    if version != "7.3":
        scipy.io.savemat(file, variables, format=version[0], do_compression=version == "5z")
        return file.getvalue()

    def stored(values):
        parts = [("real", float), ("imag", float)]
        return np.ascontiguousarray(values).view(parts) if np.iscomplexobj(values) else values

    def put(group, name, value):
        kind = {dict: "struct", str: "char"}.get(type(value), "double")
        if isinstance(value, dict):
            node = group.create_group(name)
            for key, part in value.items():
                put(node, key, part)
        elif sp.issparse(value):
            node = group.create_group(name)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                node["ir"], node["data"] = value.indices.astype(np.uint64), stored(value.data)
        else:
            value = np.array([list(value.encode())], np.uint16) if kind == "char" else value
            node = group.create_dataset(name, data=stored(value.T))
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(file, "w", userblock_size=512) as root:
        root.create_group("#refs#")
        for name, value in variables.items():
            put(root, name, value)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + file.getvalue()[128:]


@pytest.mark.parametrize("version", ["5", "5z", "7.3"])
@pytest.mark.parametrize("form", [np.array, sp.csc_array])
@pytest.mark.parametrize("unit", [1, 1 - 2j, 0])
def test_matlab(read, version, form, unit):
    pair = {"A": form(unit * TALL), "b": SIDES, "name": "a problem"}
    for variables in (pair, {"Problem": pair}):
        A, b = read(content := matlab(variables, version))
        assert np.array_equal(A, unit * TALL)
        assert np.array_equal(b, SIDES)
        assert np.array_equal(read(content, "b", 5)[0], SIDES)
    assert np.array_equal(read(matlab({"M": form(unit * TALL)}, version))[0], unit * TALL)


@pytest.mark.parametrize("version", ["5", "5z", "7.3"])
def test_bad_matlab(read, version):
    with pytest.raises(ValueError, match=r"expected a variable named 'A'.*found 'X', 'y'"):
        read(matlab({"X": TALL, "y": SIDES}, version))
    with pytest.raises(ValueError, match="'A' is not an array of numbers"):
        read(matlab({"A": "text"}, version))
    with pytest.raises(ValueError, match="cut short or damaged"):
        read(matlab({"A": TALL}, version)[:-20])


def test_hdf5_from_matlab_itself(read, monkeypatch):
    path = Path(scipy.io.__file__).parent / "matlab/tests/data/testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("SciPy is installed without its tests")
    assert np.allclose(read(path.read_bytes())[0], [np.arange(9) * np.pi / 4])
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match="'hdf5' extra"):
        read(path.read_bytes())


@pytest.mark.parametrize("kind", ["4", "5", "7.3", "boeing", "npz"])
def test_b_is_optional_where_the_file_holds_one(kind, tmp_path, capsys):
    path, b = tmp_path / "problem.mat", SIDES[:, :1]
    if kind == "npz":
        np.savez(path := tmp_path / "problem.npz", A=TALL, b=b)
    elif kind == "boeing":
        path.write_text(boeing("RRA", TALL, sides=b))
    else:
        path.write_bytes(matlab({"A": sp.csc_array(TALL), "b": b}, kind))
    np.save(tmp_path / "b.npy", SIDES[:, 1])
    for more, side in (([], SIDES[:, 0]), ([str(tmp_path / "b.npy")], SIDES[:, 1])):
        assert main(["solve", str(path), *more, "--json"]) == 0
        x = np.array(json.loads(capsys.readouterr().out)["x"])
        assert error(x, np.linalg.lstsq(TALL, side)[0]) < 1e-12


@pytest.mark.parametrize("names", [None, list("uvw")])
@pytest.mark.parametrize("options", [{}, {"index": False}, {"sep": ";", "decimal": ","}])
def test_a_table_as_the_matrix(read, names, options):
    assert np.array_equal(read(pd.DataFrame(TALL, columns=names).to_csv(**options))[0], TALL)


@pytest.mark.parametrize("module", [bz2, lzma])
def test_compressed(read, module):
    assert np.array_equal(read(module.compress(boeing("RRA", TALL).encode()))[0], TALL)


def test_unknown_kinds(read, rng):
    for content in (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", b"Dear reader,\nhello.\n", rng.bytes(999)):
        with pytest.raises(ValueError, match=r"Matrix Market.*Harwell-Boeing.*MATLAB.*NumPy.*CSV"):
            read(content)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as workbook:
        workbook.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(ValueError, match="a spreadsheet; save it as CSV"):
        read(file.getvalue())
    with pytest.raises(ValueError, match="line 1: expected a banner"):
        read("3 2 2\n1 1 1.5\n3 2 4\n")


def by_words(path):
    """Read a sample, none of whose fields touch, without its formats."""
    lines = path.read_text().splitlines()
    kind, m, n, entries = (int(w) if w.isdigit() else w.upper() for w in lines[2].split()[:4])
    has_sides = any(map(int, lines[1].split()[4:]))
    words = np.array(" ".join(lines[4 + has_sides :]).split(), float)
    pointers, indices, values, b = np.split(words, np.cumsum([n + 1, entries, entries]))
    values = np.ones(entries) if kind[0] == "P" else values
    A = sp.csc_array((values, indices.astype(int) - 1, pointers.astype(int) - 1), (m, n)).toarray()
    return A + np.tril(A, -1).T if kind[1] == "S" else A, b if has_sides else None


@pytest.mark.parametrize(
    "name",
    ["Maragal_1.mat", "bcsstk01.rsa", "can_24.psa", "farm.rb", "lp_afiro.rra", "west0067.rua"],
)
def test_samples_give_what_lapack_gives(name, tmp_path, rng):
    if not (path := PROBLEMS / "files" / name).exists():
        pytest.skip("set LSOPS_PROBLEMS to the directory of stored problems")
    if name.endswith(".mat"):
        problem = scipy.io.loadmat(path, simplify_cells=True, spmatrix=False)["Problem"]
        A, b = problem["A"].toarray(), problem["b"]
    else:
        A, b = by_words(path)
    arguments = ["solve", str(path)]
    if b is None:
        np.save(tmp_path / "b.npy", b := rng.normal(size=len(A)))
        arguments.append(str(tmp_path / "b.npy"))
    assert main([*arguments, "-o", str(tmp_path / "x.npy")]) == 0
    assert error(np.load(tmp_path / "x.npy"), np.linalg.lstsq(A, b)[0]) < 1e-9
