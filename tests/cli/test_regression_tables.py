"""``lsops solve TABLE --response``, and the options of ``solve``."""

import csv
import json
import sys
import unicodedata

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.formula.api as smf

from lsops._cli import main

FACTORS = ("--factors", "site,year")
NAMES = ["intercept", "dose", "height", "site[Oslo]", "site[Zürich]", "year[10]", "year[11]"]


@pytest.fixture
def frame(rng):
    return pd.DataFrame(
        {
            "site": rng.choice(["Zürich", "New York, NY", "Oslo"], 40),
            "y": rng.normal(size=40).round(4),
            "dose": rng.random(40).round(2),
            "year": rng.choice([9, 10, 11], 40),
            "height": rng.uniform(-500, 5000, 40).round(1),
        }
    )


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Return the report as JSON, or else the complaint."""
    monkeypatch.chdir(tmp_path)

    def solve(*arguments):
        code = main(["solve", *arguments, "--json"])
        out, err = capsys.readouterr()
        return json.loads(out) | {"notes": err} if code == 0 else f"{code} {err}"

    return solve


@pytest.fixture
def fit(run, tmp_path):
    def solve(content, *options):
        raw = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "data.csv").write_bytes(raw)
        return run("data.csv", "--response", "y", *options)

    return solve


def model(frame, weights=1.0):
    return smf.wls("y ~ dose + height + C(site) + C(year)", frame, weights=weights)


def ordered(values):
    """Move the numeric columns, which statsmodels puts last, after the intercept."""
    return np.asarray(values)[..., [0, 5, 6, 1, 2, 3, 4]]


def plain(frame):
    return frame.to_csv(index=False)


def grouped(frame, marks):
    heights = frame.height.map("{:,}".format).str.translate(str.maketrans(",.", marks))
    return frame.assign(height=heights).to_csv(sep=";", decimal=marks[1])


SAVINGS = {
    "plain": plain,
    "pandas": lambda f: f.to_csv(),
    "pandas, twice": lambda f: f.reset_index(names="Unnamed: 0").to_csv(),
    "write.csv": lambda f: f.set_axis(f.index.astype(str)).to_csv(quoting=csv.QUOTE_NONNUMERIC),
    "write.csv2": lambda f: f.to_csv(sep=";", decimal=","),
    "write.table": lambda f: f.to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_ALL),
    "quoted decimal commas": lambda f: f.to_csv(decimal=","),
    "thousands commas": lambda f: grouped(f, ",."),
    "thousands points": lambda f: grouped(f, ".,"),
    "thousands spaces": lambda f: grouped(f, "\u202f,"),
    "unicode text": lambda f: f.to_csv(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "bom": lambda f: plain(f).encode("utf-8-sig"),
    "cp1252": lambda f: plain(f).encode("cp1252"),
    "mixed accents": lambda f: plain(f).replace("ü", unicodedata.normalize("NFD", "ü"), 3),
    "sep line": lambda f: "sep=|\n" + f.to_csv(sep="|"),
    "titles": lambda f: "Trial 7,,,,\nResponse,y,,,\n,,,,\n" + plain(f) + ",,,,\n\n",
    "comments": lambda f: "# by hand\n# " + plain(f) + "# the end\n",
    "trailing separators": lambda f: plain(f).replace("\n", ",\n"),
    "spaces": lambda f: f.to_csv(sep=";").replace(";", " ; "),
    "capitals": lambda f: plain(f.rename(columns={"y": "Y "})),
    "years as floats": lambda f: plain(f.astype({"year": float})),
    "remarks": lambda f: plain(f.assign(remarks='two\nlines; "quoted"', nothing="")),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_tables_as_people_save_them(fit, frame, saving):
    report = fit(SAVINGS[saving](frame), *FACTORS)
    assert report["names"] == NAMES
    assert report["baselines"] == {"site": "New York, NY", "year": "9"}
    assert np.allclose(report["x"], ordered(model(frame).fit().params), 1e-9, 0)


def test_weights_errors_and_missing_values(fit, frame, rng):
    frame = frame.assign(w=rng.random(40), serial=np.arange(40))
    frame.loc[3, "y"] = frame.loc[5, "dose"] = frame.loc[7, "site"] = frame.loc[8, "w"] = None
    frame.loc[3, "site"] = "A level that only a dropped row has"
    options = *FACTORS, "--weights", "w", "--ignore", "serial", "--se"
    assert "line 5, column 2 ('y'): expected one finite number" in fit(plain(frame), *options)
    report = fit(frame.to_csv(na_rep="#N/A"), *options, "--missing", "drop")
    truth = model(frame.dropna(), frame.dropna().w).fit()
    assert (report["dropped_rows"], report["names"]) == (4, NAMES)
    assert np.allclose([report["x"], report["se"]], ordered([truth.params, truth.bse]), 1e-9, 0)


def test_what_is_left_out_or_undetermined_is_said(fit, frame):
    report = fit(plain(frame.assign(twice=2 * frame.dose, treated=frame.dose > 0.5)))
    assert report["names"] == ["intercept", "dose", "year", "height", "twice", "treated"]
    assert "no numbers: 'site'" in report["notes"]
    assert "rank is 5 for 6" in report["notes"]


@pytest.mark.parametrize(
    ("text", "options", "complaint"),
    [
        ("y,x\n1,2\n2,3o\n", (), "line 3, column 2 ('x'): expected one finite number, found '3o'"),
        ("y,x\n1,5%\n2,7%\n", (), "line 2, column 2 ('x'): expected one finite number"),
        ('y,t,x\n1,"a\nb",2\n2,c,?x\n', (), "line 4, column 3 ('x')"),
        ('y,x\n1,"1,500"\n2,7\n', (), "line 2, column 2 ('x'): cannot tell a decimal comma"),
        ("y,x\n1,2\n2,3,5\n3,4\n", (), "line 3: expected 2 cells, found 3"),
        ("y,x\n1,2,5\n2,3,5\n", (), "line 2: expected 2 cells, found 3"),
        ("y,x,t\n1,2,a\n2,3\n3,4,b\n", (), "line 3: expected 3 cells, found 2"),
        ('y,x,t\n1,2,a\n2,3,"b\n3,4,c\n', (), "line 3: a quotation mark is never closed"),
        ("y,f\n1,a\n2,\n", ("--factors", "f"), "line 3, column 2 ('f'): expected a level"),
        ("y,w\n1,1\n2,-1\n", ("--weights", "w"), "line 3, column 2 ('w'): expected a weight"),
        ("t,y,x\na,1,2\nb,2,5\nTotal,3,7\n", (), "line 4: this is a row of totals"),
        ("u,v\n1,2\n", (), "there is no column 'y'; found 'u', 'v'"),
        ("y,x\n1,2\n", ("--factors", "z"), "there is no column 'z'"),
        ("y,x\n1,2\n", ("--factors", "y"), "'y' is given more than one role"),
        ("y,x,x\n1,2,3\n", (), "line 1: two columns are named 'x'"),
        ("y,x\n", (), "no rows below the heading"),
        ("y,x\n1,NA\nNA,2\n", ("--missing", "drop"), "every row has a missing value"),
        ("y,x\n1,2\n", ("-o", "data.csv"), "is the table itself"),
        ("y,x\n1,2\n", ("--lower", "z=1"), "there is no coefficient 'z'"),
        ("y,x\n1,2\n", ("--lower", "x=one"), "expected NAME=NUMBER"),
    ],
)
def test_bad_tables(fit, text, options, complaint):
    outcome = fit(text, *options)
    assert outcome.startswith("2 ")
    assert complaint in outcome


def test_a_table_needs_a_response(fit, run, frame):
    for table in (frame, frame.drop(columns="site"), frame.iloc[:, ::-1]):
        fit(plain(table))
        assert "--response" in run("data.csv")


def test_names_stay_text_in_a_spreadsheet(fit, rng):
    names = ["=1+1", "@SUM(A1)", "-x", "+x", "007", "1/2", "MARCH1", "TRUE", "größe, m"]
    table = pd.DataFrame(rng.normal(size=(30, 10)), columns=["y", *names])
    report = fit(plain(table), "--se", "-o", "x.csv")
    with open("x.csv", "rb") as file:
        assert file.read(3) == b"\xef\xbb\xbf"
    written = pd.read_csv("x.csv")
    assert written.name.tolist() == ["intercept", *("'" + n for n in names[:-1]), names[-1]]
    assert np.allclose([written.coefficient, written.se], [report["x"], report["se"]], 1e-12, 0)


def test_the_report_and_the_progress_bar(fit, frame, capsys, monkeypatch):
    fit(plain(frame).replace("Oslo", "Oslo\x1b[2J"))
    arguments = ["solve", "data.csv", "--response", "y", *FACTORS, "--method", "lsqr"]
    assert main(arguments) == 0
    out, err = capsys.readouterr()
    shown = dict(line.split() for line in out.splitlines()[-7:])
    assert float(shown[r"site[Oslo\x1b[2J]"]) == pytest.approx(model(frame).fit().params.iloc[1])
    assert not err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(arguments) == 0
    assert "iterations" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "lower", "upper"),
    [
        (["--lower", "0"], [-np.inf] + 6 * [0], np.inf),
        (["--lower", "-inf", "--upper", "-1e-1"], -np.inf, [np.inf] + 6 * [-0.1]),
        (["--lower", "dose=2,site[Oslo]=1"], [-np.inf, 2, -np.inf, 1] + 3 * [-np.inf], np.inf),
        (["--upper", "upper.txt"], -np.inf, [-1, np.inf, 0, 0, 0, 0, np.inf]),
    ],
)
def test_bounds(fit, frame, options, lower, upper):
    np.savetxt("upper.txt", np.broadcast_to(upper, 7))
    A = ordered(model(frame).exog)
    truth = scipy.optimize.lsq_linear(A, frame.y, (lower, upper), "bvls", 1e-14).x
    assert np.allclose(fit(plain(frame), *FACTORS, *options)["x"], truth, 1e-7, 1e-10)


def test_options_with_a_matrix(run, frame, rng):
    weights, b = rng.random(40), frame.y.copy()
    b[4] = np.nan
    np.save("A.npy", model(frame).exog)
    b.to_csv("b.csv")
    np.savetxt("w.txt", weights)
    options = "--weights", "w.txt", "--se", "--missing", "drop", "-o", "x.txt"
    report = run("A.npy", "b.csv", *options)
    truth = model(frame.drop(4), np.delete(weights, 4)).fit()
    assert report["dropped_rows"] == 1
    assert report["residual_norm"] == pytest.approx(np.linalg.norm(truth.resid))
    assert np.allclose(np.loadtxt("x.txt").T, [truth.params, truth.bse], 1e-9, 0)


def test_json_has_no_complex_numbers_or_nan(run):
    np.savez("problem.npz", A=2 * np.eye(2), b=[2 + 4j, 6])
    report = run("problem.npz", "--se")
    assert report["x"] == {"real": [1, 3], "imag": [2, 0]}
    assert report["se"] == [None, None]


@pytest.mark.parametrize("spelling", ["oslo", "Oslo.", "Ｏslo"])
def test_levels_that_look_alike_are_pointed_out(fit, frame, spelling):
    assert not fit(plain(frame), *FACTORS)["notes"]
    frame.loc[3, "site"] = spelling
    report = fit(plain(frame), *FACTORS)
    assert f"site[{spelling}]" in report["names"]
    assert f"{spelling!r}" in report["notes"]


@pytest.mark.parametrize("date", ["2019-03-01", "3/1/2019", "01.03.2019", "1.3.19"])
def test_dates_are_left_out_with_a_note(fit, frame, date):
    report = fit(plain(frame.assign(day=date)), *FACTORS)
    assert report["names"] == NAMES
    assert "'day'" in report["notes"]


def test_undetermined_coefficients_are_marked(frame, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame[["y", "dose", "height"]].assign(grams=frame.dose / 1e6).to_csv("t.csv", index=False)
    expected = [False, True, False, True]

    def solve(*options):
        assert main(["solve", "t.csv", "--response", "y", "--se", *options]) == 0
        out, err = capsys.readouterr()
        assert "do not determine columns 'dose', 'grams'" in err
        return out

    assert [line.endswith(" undetermined") for line in solve().splitlines()[-4:]] == expected
    report = json.loads(solve("--json", "-o", "x.csv"))
    assert json.dumps(report["undetermined"]) == json.dumps(expected)
    table = pd.read_csv("x.csv")
    assert list(table) == ["name", "coefficient", "se", "undetermined"]
    assert table.undetermined.tolist() == expected
    solve("-o", "x.npz"), solve("-o", "x.mtx")
    with np.load("x.npz") as saved:
        assert saved["undetermined"].tolist() == expected
    assert "undetermined rows: 2 4" in (tmp_path / "x.mtx").read_text()
    solve("--lower", "x.npz")  # which can still be read


def test_marks_in_bare_text_are_a_comment(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", [[1, 2, 0], [1, 2, 1], [1, 2, 3]]), np.save("b.npy", [1, 2, 5])
    assert main(["solve", "A.npy", "b.npy", "--se", "-o", "x.txt"]) == 0
    assert "columns 'x[1]', 'x[2]'" in capsys.readouterr().err
    assert np.loadtxt("x.txt").shape == (3, 2)
    assert (tmp_path / "x.txt").read_text().endswith("# undetermined rows: 1 2\n")
