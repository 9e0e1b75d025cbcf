"""Vectors and matrices in text, as other programs write them."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

from lsops._cli import files, output
from lsops._cli.block import read_block
from lsops._cli.matrix_market import read_matrix_market
from lsops._cli.text import Wanted, decode

B = Wanted("b", 3)


def column(text, wanted=B):
    return read_block(decode(text.encode())[0], wanted).values


@pytest.mark.parametrize("values", [[10, 20, 30], [1.5, -2.25, 1e-9], [0, 1, 2], [1 + 2j, -3j, 4]])
@pytest.mark.parametrize("name", [None, "y", "height, in m"])
@pytest.mark.parametrize("index", [None, [7, 3, 5], list("abc"), pd.date_range("2020", periods=3)])
@pytest.mark.parametrize(
    "options", [{}, {"index": False}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"quoting": 1}]
)
def test_what_pandas_writes(values, name, index, options):
    text = pd.Series(values, index, name=name).to_csv(**options)
    assert column(text)[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('"","x"\n"1",10\n"2",20\n"3",30\n', [10, 20, 30]),  # R's write.csv
        ('"";"x"\n"1";10,5\n"2";20\n"3";1e+05\n', [10.5, 20, 1e5]),  # write.csv2
        ('"x"\n"1" 10\n"2" 20\n"3" 30\n', [10, 20, 30]),  # write.table
        ('"x"\n"4",10\n"2",20\n"9",30\n', [10, 20, 30]),
        ("x\n1\t10\n2\t20\n3\t30\n", [10, 20, 30]),
        ('"","x"\n"1",1+2i\n"2",0-1i\n"3",3+0i\n', [1 + 2j, -1j, 3]),
        ("0,1.5\n1,2.5\n2,3.5\n", [1.5, 2.5, 3.5]),
        ("0;10\n1;20\n2;30\n", [10, 20, 30]),
        ("Unnamed: 0,y\n0,10\n1,20\n2,30\n", [10, 20, 30]),
        (",,y\na,1,10\na,2,20\nb,1,30\n", [10, 20, 30]),
        ("site,y\nOslo,10\nRome,20\nBern,30\n", [10, 20, 30]),
        ("y\n1,5\n2,5\n3,5\n", [1.5, 2.5, 3.5]),
        ("Height, in m\n1,5\n2\n3,25\n", [1.5, 2, 3.25]),
        ('y\n"1,234.5"\n"2,000"\n3\n', [1234.5, 2000, 3]),
        ("y\n1.234,5\n2\xa0000\n3\n", [1234.5, 2000, 3]),
        ("# made by hand\n% twice\n1\n#2\n2\n\n3\n", [1, 2, 3]),
        ("A title\n\ny (m)\n1;\n2;\n3;\n;\n", [1, 2, 3]),
        ("2024 survey\ny\n1,5\n2\n3\n", [1.5, 2, 3]),
        ("1,\n2\n3,,\n", [1, 2, 3]),
        ("0\n1.5\n2.5\n", [0, 1.5, 2.5]),
        ("y\r\r\n1\r\r\n2\r\r\n3\r\r\n", [1, 2, 3]),
    ],
)
def test_columns(text, values):
    assert column(text).tolist() == [[value] for value in values]


@pytest.mark.parametrize(
    "gap", ["#N/A", "#DIV/0!", "#NAME?", "#NV", "#ЗНАЧ!", "Err:502", "NA", "NaN", "", '""']
)
@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize("layout", ["bare", "heading", "index"])
def test_missing_values_are_neither_comments_nor_headings(gap, row, layout):
    cells = [gap if i == row else "1.5" for i in range(3)]
    lines = {
        "bare": cells,
        "heading": ["y", *cells],
        "index": [",y", *(f"{i},{cell}" for i, cell in enumerate(cells))],
    }[layout]
    text = "\n".join(lines) + "\n"
    with pytest.raises(ValueError, match=rf"line {row + len(lines) - 2}\b.*a missing value"):
        column(text)
    kept = column(text, Wanted("b", 3, missing=True))[:, 0]
    assert np.isnan(kept).tolist() == [i == row for i in range(3)]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("0,10\n1,20\n2,30\n", "line 1: cannot tell whether '0,10' is one number or two"),
        ("7,100.5\n3,200.5\n5,300.5\n", "line 1: cannot tell whether"),
        ("row no,the value\n5,1\n7,2\n9,3\n", "line 2: expected one column"),
        ("1.5\n2,5\n3\n", "line 2: expected one finite number, found '2,5'"),
        ("1\n1_0\n3\n", "line 2: expected one finite number, found '1_0'"),
        ("1\n1e999\n3\n", "line 2: expected one finite number"),
        ("1x\n2\n3\n", "line 1: expected one finite number"),
        ("y\nabout 1\n2\n3\n", "line 2: expected one finite number, found 'about 1'"),
        ("1 2\n3\n5 6\n", "line 2: expected 2 cells, found 1"),
        ('1\n"2\n3\n', "line 2: a quotation mark is never closed"),
    ],
)
def test_doubtful_columns_are_refused(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        column(text)


def test_labels_in_another_order_are_refused():
    with pytest.raises(ValueError, match="line 3, column 1: expected the label 'b', found 'c'"):
        column(",y\na,1\nc,3\nb,2\n", Wanted("b", 3, list("abc")))


@pytest.mark.parametrize("suffix", [".txt", ".csv", ".txt.gz", ".mtx", ".mtx.gz", ".npy", ".npz"])
@pytest.mark.parametrize(
    "x",
    [
        [0.0, 1.0, 1e-300],
        [1 + 2j, -3e-20 - 1j, 0j],
        [[1.0, 234.0], [2.0, 345.0], [3.0, 456.0]],
        [[0.0, 1.0], [0.5, 1.5], [1 / 3, -1e20]],
        [[1j, 2], [3, -4 - 1e30j], [5, 6]],
    ],
)
def test_our_own_output_reads_back(x, suffix, tmp_path):
    output.write(tmp_path / f"x{suffix}", x := np.array(x))
    assert np.array_equal(files.read(tmp_path / f"x{suffix}", B).array.reshape(x.shape), x)


@pytest.mark.parametrize("dtype", ["uint32", "uint64", "int64", "float32", "complex128"])
@pytest.mark.parametrize("form", [np.array, sp.coo_array])
@pytest.mark.parametrize("shape", ["tall", "symmetric", "skew", "hermitian", "zero", "single"])
def test_what_mmwrite_writes(dtype, form, shape):
    L = np.tril(np.arange(9).reshape(3, 3), -1) * (1 + 2j if dtype == "complex128" else 1)
    matrix = {
        "tall": L[:, :2],
        "symmetric": L + L.T + np.eye(3),
        "skew": L if dtype.startswith("u") else L - L.T,
        "hermitian": L + L.conj().T,
        "zero": 0 * L,
        "single": L[2:, :1],
    }[shape].astype(dtype)
    scipy.io.mmwrite(file := io.BytesIO(), form(matrix), comment="two\nlines")
    read = read_matrix_market(file.getvalue().decode(), Wanted("A"))
    assert np.array_equal(sp.coo_array(read).toarray(), matrix)


def test_infinite_and_missing_entries_of_matrix_market():
    scipy.io.mmwrite(file := io.BytesIO(), values := np.array([[-np.inf], [np.nan], [np.inf]]))
    text = file.getvalue().decode()
    lenient = Wanted("b", 3, missing=True, infinite=True)
    assert np.array_equal(read_matrix_market(text, lenient), values, equal_nan=True)
    with pytest.raises(ValueError, match="line 4: expected 1 finite"):
        read_matrix_market(text, B)
