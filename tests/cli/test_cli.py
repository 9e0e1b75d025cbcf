import gzip
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import error, lapack

from lsops._cli import main

A = np.array([[1.5, 0], [-2, 250], [0, 0.25]])
B = np.array([1.5, -20, 0.125])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
A_TEXT = BANNER + "% a comment\n3 2 4\n1 1 1.5\n2 1 -2\n2 2 2.5e2\n3 2 0.25\n"
B_TEXT = "1.5\n-2.0e1\n0.125\n"


@pytest.fixture
def solve(tmp_path, monkeypatch):
    """Run the command on files of these contents; return its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(a=A_TEXT, b=B_TEXT, *options):
        for name, content in (("A", a), ("b", b)):
            if content is not None:
                (tmp_path / name).write_bytes(
                    content if isinstance(content, bytes) else content.encode()
                )
        return main(["solve", "A", "b", "-o", "x.npy", *options])

    return run


SAVINGS = {
    "clean": str,
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "blank lines": lambda text: "\n" + text.replace("\n", " \n\n"),
    "no last newline": str.rstrip,
    "fortran": lambda text: text.replace("e2", "D+02").replace("e1", "d1"),
    "commas": lambda text: text.replace(".", ","),
    "plus": lambda text: text.replace("1.5", "+1.5"),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_files_as_people_save_them(solve, saving):
    assert solve(SAVINGS[saving](A_TEXT), SAVINGS[saving](B_TEXT)) == 0
    assert error(np.load("x.npy"), lapack(A, B)) < 1e-9


def test_heading_above_a_column(solve):
    assert solve(A_TEXT, "Höhe (m)\n".encode("cp1252") + B_TEXT.encode()) == 0
    assert error(np.load("x.npy"), lapack(A, B)) < 1e-9


@pytest.mark.parametrize(
    ("kind", "lines", "matrix"),
    [
        ("coordinate pattern general", "3 1 2\n1 1\n3 1", [[1], [0], [1]]),
        ("coordinate integer symmetric", "3 3 2\n2 1 4\n3 3 5", [[0, 4, 0], [4, 0, 0], [0, 0, 5]]),
        ("coordinate complex general", "3 1 2\n1 1 1 2\n2 1 0 -1", [[1 + 2j], [-1j], [0]]),
        ("array real general", "3 1\n1\n2\n3", [[1], [2], [3]]),
    ],
)
def test_kinds_of_matrix_market(solve, kind, lines, matrix):
    assert solve(f"%%MatrixMarket matrix {kind}\n{lines}\n") == 0
    assert error(np.load("x.npy"), lapack(np.array(matrix), B)) < 1e-9


def test_numpy_files_and_options(solve):
    with open("A", "wb") as a, open("b", "wb") as b:
        sp.save_npz(a, sp.csc_array(A))
        np.save(b, B)
    options = ["--precond", "diagonal,ichol", "--damp", "2", "--method", "cgls", "-o", "x.mtx"]
    assert solve(None, None, *options) == 0
    assert error(scipy.io.mmread("x.mtx", spmatrix=False)[:, 0], lapack(A, B, 2)) < 1e-9


@pytest.mark.parametrize(
    ("a", "b", "complaint"),
    [
        (A_TEXT.replace("-2", "-2x"), B_TEXT, "A: line 5: expected a row, a column and 1 finite"),
        (A_TEXT.replace("-2", "-2 7"), B_TEXT, "A: line 5"),
        (A_TEXT.replace("2 1 -2", "9 1 -2"), B_TEXT, "A: Line 5"),
        (A_TEXT[:-9], B_TEXT, "A: line 3: the header promises 4 entries, found 3"),
        (
            BANNER + f"{10**15} 2 1\n1 1 1\n",
            B_TEXT,
            "A: line 2: a 1000000000000000×2 problem needs",
        ),
        (gzip.compress(A_TEXT.encode(), mtime=0)[:-9], B_TEXT, "A: the file is cut short"),
        (pickle.dumps(A), B_TEXT, "A: this is a pickle"),
        (None, B_TEXT, "A: No such file"),
        (A_TEXT, "b\n1\nnan\n3\n", "b: line 3: expected one finite number, found 'nan'"),
        (A_TEXT, "1,500\n2\n3\n", "b: line 1: cannot tell a decimal comma"),
        (A_TEXT, "i,b\n1,5\n2,7\n3,9\n", "b: line 2: expected one column"),
        (A_TEXT, "", "b: found no numbers"),
        (A_TEXT, "1\n2\n", "b must have shape (3,)"),
    ],
)
def test_bad_files_are_named_and_the_output_kept(solve, a, b, complaint, capsys):
    np.save("x.npy", [7])
    assert solve(a, b) == 2
    assert complaint in capsys.readouterr().err
    assert np.load("x.npy") == [7]


def test_failure_to_converge(solve, tmp_path):
    assert solve(A_TEXT, B_TEXT, "--method", "lsqr", "--tol", "1e-30") == 1
    assert not (tmp_path / "x.npy").exists()


def test_example_from_the_shell():
    command = [sys.executable, "-m", "lsops", "solve", "--example", "paige_saunders"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "0.9810708" in report  # the norm of (1, -2, ..., -10) / 20


def test_compare_with_a_plot(tmp_path, capsys):
    picture = tmp_path / "histories.png"
    assert main(["compare", "--example", "paige_saunders", "--plot", str(picture)]) == 0
    assert "lsqr(A, b, M='ichol')" in capsys.readouterr().out
    assert picture.read_bytes().startswith(b"\x89PNG")
