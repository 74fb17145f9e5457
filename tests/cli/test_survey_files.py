"""Ordinary survey files give the correlation of their clean data, or say why they cannot."""

import json
import re
import shlex
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from scipy import optimize, stats

import jaxcop as jc
from jaxcop.cli.terminal import tell

PAIR = "--ordinal", "x", "--continuous", "y"
RNG = np.random.default_rng(3)
Y = np.round(50 + 10 * RNG.normal(size=200), 3)
X = 1 + np.digitize(Y + 10 * RNG.normal(size=200), [38, 46, 54, 62])
Y[20] = 9
CLEAN = pd.DataFrame({"x": X, "y": Y})
FIRST_ROWS = np.arange(200) < 17
LABELS = {1: "Low", 5: "High", 8: "Unsure"}


def polyserial(frame):
    """The two-step estimate, by SciPy alone."""
    scores = stats.norm.ppf(stats.rankdata(frame["y"]) / (len(frame) + 1))
    upper = stats.norm.ppf(stats.rankdata(frame["x"], "max") / len(frame))
    lower = stats.norm.ppf((stats.rankdata(frame["x"], "min") - 1) / len(frame))

    def loss(rho):
        law = stats.norm(rho * scores, np.sqrt(1 - rho**2))
        return -np.log(law.cdf(upper) - law.cdf(lower)).sum()

    return optimize.minimize_scalar(loss, bounds=(0, 0.9), options={"xatol": 1e-8}).x


WHOLE = (200, pytest.approx(polyserial(CLEAN), abs=1e-5))
WITHOUT_FIRST = (183, pytest.approx(polyserial(CLEAN[~FIRST_ROWS]), abs=1e-5))


def worded(*levels):
    return CLEAN.assign(x=np.array(levels)[X - 1])


def coded(column, code):
    return CLEAN.assign(
        **{column: CLEAN[column].astype(object).mask(FIRST_ROWS, code)}
    ).infer_objects()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "survey"


@pytest.fixture
def fit(jaxcop, path):
    """Return (n, rho), or None if the command failed, and what it said on standard error."""

    def run(*flags, pair=PAIR):
        code, out, said = jaxcop("fit", path, *pair, "--families", "gaussian", "--json", *flags)
        result = None if code else json.loads(out)
        return result and (result["n"], result["candidates"][0]["params"][0]), said

    return run


@pytest.fixture
def screen(jaxcop, path):
    def run(*flags):
        code, out, said = jaxcop("screen", path, "--families", "gaussian", "--json", *flags)
        assert code == 0, said
        return {column["column"]: column for column in json.loads(out)["columns"]}

    return run


def advised(message, flag):
    """The flag and its value, as a shell would read them from the message."""
    words = shlex.shlex(message[message.rindex(flag) :], posix=True)
    words.whitespace_split = True
    return words.get_token(), words.get_token()


@pytest.mark.parametrize(
    ("write", "given"),
    [
        (lambda frame, path: frame.to_csv(path, index=False), "-99"),
        (lambda frame, path: frame.to_csv(path, index=False), "y=-99.00"),
        (lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","), "-99"),
        (lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","), "-99,0"),
        (lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"), "-99.0"),
        (lambda frame, path: frame.to_parquet(path), "-99.0"),
        (pyreadstat.write_sav, "-99"),
        (pyreadstat.write_xport, "-99"),
    ],
)
def test_a_missing_code_matches_by_value_and_is_warned_of_if_left_in(fit, path, write, given):
    write(coded("y", -99), path)
    assert fit("--missing", given)[0] == WITHOUT_FIRST
    result, said = fit()
    assert result[0] == 200 and "Warning: y has -99 in 17 of its rows" in said
    assert fit(*advised(said, "--missing"))[0] == WITHOUT_FIRST


def test_a_code_of_one_column_and_a_code_that_matches_nothing(fit, path):
    coded("x", 9).to_csv(path, index=False)
    result, said = fit("--missing", "x=8,9")
    assert result == WITHOUT_FIRST and "'8' of --missing matches nothing in x" in said
    result, said = fit("--missing", "9")
    assert result[0] == 182 and "x (17), y (1)" in said
    assert "no column 'z'" in fit("--missing", "z=8,9")[1]


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_labelled_columns_by_code_or_by_label(fit, path, write):
    write(coded("x", 8), path, variable_value_labels={"x": LABELS, "y": {9: "9 or less"}})
    assert "x has 'Unsure' in 17" in fit()[1]
    for given in ("8", "unsure", "x=8.0"):
        assert fit("--missing", given)[0] == WITHOUT_FIRST
    by_label = fit("--missing", "8", "--merge", "low=2")[0]
    assert fit("--missing", "8", "--merge", "1=2", "--levels", "1,2,3,4,5")[0] == by_label
    assert by_label[1] == pytest.approx(polyserial(CLEAN[17:].clip(lower=2)), abs=1e-5)
    n, rho = fit("--missing", "8", pair=("--continuous", "x,y"))[0]
    assert n == 183 and rho == pytest.approx(WITHOUT_FIRST[1].expected, abs=0.01)

    frame = jc.read_table(path, missing={"x": "Unsure"})
    assert list(frame["x"].cat.categories) == ["Low", "2", "3", "4", "High"]
    assert jc.polyserial(frame["x"], frame["y"]).rho == WITHOUT_FIRST[1]
    assert jc.fit(frame["y"] > 50, frame["x"], "gaussian").n == 183
    unlabelled = jc.read_table(path, missing=8, labels=False)
    assert list(unlabelled["x"][17:]) == list(X[17:])
    assert jc.screen(unlabelled, "gaussian").columns["levels"][0] == [1, 2, 3, 4, 5]
    with pytest.warns(UserWarning, match="Unsure"):
        whole = jc.read_table(path)
    assert jc.screen(whole, "gaussian", missing=8).correlations.loc["x", "y"] == WITHOUT_FIRST[1]


@pytest.mark.parametrize(
    "levels",
    [
        ("0-6 months", "6-12 months", "1-2 years", "3-5 years", "5+ years"),
        ("0-499", "500-999", "1 000-1 999", "2 000-2 999", "3 000+"),
        ("0", "1", "2", "3", "4+"),
        ("Never", "Rarely", "Sometimes", "Often", "Always"),
    ],
)
def test_inferred_orders_are_used_and_shown(fit, screen, jaxcop, path, levels):
    worded(*levels).to_csv(path, index=False)
    assert fit()[0] == WHOLE
    assert screen()["x"]["levels"] == list(levels)
    for arguments in (("fit", path, *PAIR), ("screen", path)):
        assert (
            f"lowest first: {', '.join(levels)}" in jaxcop(*arguments, "--families", "gaussian")[1]
        )


def test_suggested_levels_can_be_pasted_and_are_not_called_the_order(fit, screen, path):
    levels = ["No, never", "$HOME's", 'a "bit"', "a=b", "Yes, `always`"]
    worded(*levels).to_csv(path, index=False)
    result, said = fit()
    assert result is None and "only the order in which they first appear" in said
    assert fit(*advised(said, "--levels"))[0][0] == 200
    worded(*levels).assign(z=Y[::-1]).to_csv(path, index=False)
    suggested = advised(screen()["x"]["reason"], "--levels")
    assert sorted(screen(*suggested)["x"]["levels"]) == sorted(levels)

    levels[2] = "a bit"
    worded(*levels).to_csv(path, index=False)
    assert fit("--levels", ",".join(levels).upper())[0] == WHOLE
    merged = screen("--levels", "x=" + ",".join(levels), "--merge", "x=a=b=Yes, `always`")
    assert merged["x"]["levels"] == [*levels[:3], levels[4]]


def test_advice_never_drops_a_real_level(fit, path):
    worded("0", "1", "2", "3", "many").to_csv(path, index=False)
    said = fit()[1]
    line = 2 + np.argmax(X == 5)
    assert f"line {line}: 'many' in column 'x'" in said and "--missing" not in said
    assert fit(*advised(said, "--levels"))[0] == WHOLE

    coded("x", "Don't know, sorry").to_csv(path, index=False)
    assert fit(*advised(fit()[1], "--missing"))[0] == WITHOUT_FIRST
    assert fit("--missing", "don't know, sorry")[0] == WITHOUT_FIRST

    CLEAN.assign(y=CLEAN["y"].astype(object).mask(Y < 10, "<10")).to_csv(path, index=False)
    result, said = fit()
    assert result == WHOLE and "'<10' in column 'y' was read as 10" in said
    coded("y", "<50").to_csv(path, index=False)
    assert "line 2: '<50'" in fit()[1] and "--missing" not in fit()[1]


def test_errors_about_a_cell_give_its_line_and_column(fit, path):
    CLEAN.assign(y=np.where(np.arange(200) == 3, np.inf, Y)).to_csv(path, index=False)
    assert "line 5: column 'y' is infinite" in fit()[1]
    CLEAN.assign(w=np.where(np.arange(200) == 3, -1, 1)).to_csv(path, index=False)
    assert "-1 at line 5" in fit("--weights", "w")[1]
    assert f"x holds 5 at line {2 + np.argmax(X == 5)}" in fit("--levels", "1,2,3,4")[1]


def test_exports_of_survey_tools(fit, path):
    header, body = coded("y", "#NULL!").to_csv(index=False).split("\n", 1)
    import_ids = '"{""ImportId"":""QID1""}","{""ImportId"":""QID2""}"'
    for extra in (f'"How content,\nall told?",Spend in 2020\n{import_ids}', "Response,", ",(kg)"):
        path.write_text(f"{header}\n{extra}\n{body}Total,9000\n")
        result, said = fit()
        assert result == WITHOUT_FIRST and "Note: Line 2 was left out" in said and "'Total'" in said
    path.write_text(f'wave,3\n"open quote\n{header}\n1,2020\n{body}')
    assert fit("--skip-rows", "1-2,4")[0] == WITHOUT_FIRST
    assert fit("--skip-rows", "2")[0][0] == 184
    # A first answer that is all words is still an answer.
    coded("y", "refused").assign(x=worded(*"abcde")["x"]).to_csv(path, index=False)
    assert "line 2: 'refused'" in fit("--levels", "a,b,c,d,e")[1]


def test_screen_skips_what_it_cannot_read(screen, path):
    def cycle(*cells):
        return np.resize(cells, 200)

    CLEAN.assign(
        picks=cycle("1", "2", "1,2,3"),
        two_picks=cycle("1", "2", "3", "1,3"),
        media=cycle("Email", "Phone", "Email;Phone"),
        slip=np.where(np.arange(200) == 7, "1O", Y),
        endless=np.where(np.arange(200) == 8, np.inf, Y),
        day=cycle("2020-01-31", "2021-02-01"),
        us_day=cycle("01/02/2020", "03/04/2020"),
        agreed=cycle(True, False),
        price=[f"${value:,.2f}" for value in 100 * Y],
    ).to_csv(path, index=False)
    columns = screen()
    used = [name for name, column in columns.items() if column["type"] != "skipped"]
    assert used == ["x", "y", "agreed", "price"]
    assert all(
        "several answers" in columns[name]["reason"] for name in ("picks", "two_picks", "media")
    )
    assert columns["slip"]["reason"].startswith("line 9: '1O'")
    assert columns["endless"]["reason"].startswith("line 10")
    assert columns["day"]["reason"] == columns["us_day"]["reason"] == "dates or times"

    path.write_text("x;grade\n1;1,5\n2;2\n3;5\n4;2,5\n")
    assert list(jc.read_table(path)["grade"]) == [1.5, 2, 5, 2.5]


def test_lists_of_answers_do_not_decide_the_decimal_mark(fit, screen, path):
    lists = {"a": np.resize(["1", "1,3", "3", "2,3"], 200), "b": np.resize(["1,2", "2", "1"], 200)}
    grouped = CLEAN.assign(y=[f"{round(1000 * y) - 49_000:,}" for y in Y], **lists)
    grouped.to_csv(path, index=False)
    assert fit() == (WHOLE, "")
    assert {screen()[name]["type"] for name in lists} == {"skipped"}
    thirds = CLEAN.assign(y=(2 * stats.rankdata(Y) + 1) / 8, note="2,75")
    thirds.to_excel(path, index=False, engine="openpyxl")
    assert list(jc.read_table(path)["y"]) == list(thirds["y"])


@pytest.mark.parametrize(
    "ending",
    [
        "Mean,3,50\nSD,1,10\nN,200,200",
        "Total (n=200),NA,100%\nSource: a survey,,",
        f",{X.sum()},{Y.sum()}",
    ],
)
def test_summaries_are_no_data(fit, path, ending):
    path.write_text(CLEAN.to_csv(index_label="id") + ending)
    result, said = fit()
    assert result == WHOLE and "Line 202" in said


def test_advice_on_a_code_works_whatever_the_column_is_like(fit, path):
    frame = coded("y", 999_999)
    in_money = frame.assign(y=frame["y"].map("${:,.3f}".format))
    for table, name in [
        (in_money, "y"),
        (frame, "x"),
        (frame, "How much,\nall told? (1=low)"),
    ]:
        table.set_axis(["x", name], axis=1).to_csv(path, index=False)
        pair = "--ordinal", "1", "--continuous", "2"
        assert fit(*advised(fit(pair=pair)[1], "--missing"), pair=pair)[0] == WITHOUT_FIRST


def test_what_is_left_open_is_said(path):
    path.write_text("country,2019,2020\na,1,2\nb,3,4\n")
    with pytest.warns(UserWarning, match="was taken as data"):
        jc.read_table(path)
    path.write_text("n,day\n1,24-01-15\n2,23-12-28\n")
    with pytest.warns(UserWarning, match="day and year"):
        jc.read_table(path)
    lists = CLEAN.assign(media=["Email"] + [["Email", "Phone"]] * 199)
    assert jc.screen(lists, "gaussian").columns["reason"][2] == "not single values"


def rewrite_sheet(path, pattern, replacement):
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    name = "xl/worksheets/sheet1.xml"
    parts[name], count = re.subn(pattern, replacement, parts[name])
    assert count
    with zipfile.ZipFile(path, "w") as book:
        for name, content in parts.items():
            book.writestr(name, content)


def test_workbooks(fit, path):
    book = openpyxl.Workbook()
    for row in [["x", "y"], *zip(X.tolist(), Y.tolist(), strict=True)]:
        book.active.append(row)
    codebook = book.create_sheet("Codebook")
    for row in [["name", "meaning"], ["x", "grade"], ["y", "pay"]]:
        codebook.append(row)
    book.save(path)
    rewrite_sheet(path, rb'<dimension ref="[^"]*"', b'<dimension ref="A1:B51"')
    result, said = fit()
    assert result == WHOLE and "Sheet 'Sheet' was read" in said
    assert fit("--decimal", ",")[0] == WHOLE

    book.active["B7"] = f"={Y[5]}*1"
    book.save(path)
    assert "row 7: column 'y' has a formula with no stored value" in fit()[1]
    rewrite_sheet(path, rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>")
    assert "no stored value" in fit()[1]
    rewrite_sheet(path, rb"</f><v>0", f"</f><v>{Y[5]}".encode())
    assert fit()[0] == WHOLE


def test_the_encoding_of_an_spss_file(fit, path):
    pyreadstat.write_sav(CLEAN.assign(note="cafQQ"), path)
    path.write_bytes(path.read_bytes().replace(b"cafQQ", b"caf\xe9s"))
    assert fit("--encoding", "latin-1") == (WHOLE, "")
    result, said = fit()
    assert result == WHOLE and "Windows-1252" in said
    assert jc.read_table(path, encoding="cp1251")["note"][0] == "caf\u0439s"
    assert "not utf-8" in fit("--encoding", "utf-8")[1]


def test_a_sas_data_set():
    # Written by ReadStat from the three rows below.
    table = jc.read_table(Path(__file__).with_name("three_rows.sas7bdat.gz"), missing=-99)
    expected = pd.DataFrame(
        {"x": [1.0, 2, 3], "y": [0.5, np.nan, 0], "note": ["a", "caf\u00e9", "c"]}
    )
    pd.testing.assert_frame_equal(table, expected)


def test_declared_measures(fit, screen, path):
    frame = CLEAN.assign(region=X % 4, kids=X[::-1], rank=np.round(Y / 2), age=np.round(Y / 2))
    measures = {"region": "nominal", "kids": "scale", "rank": "ordinal"}
    labels = {"region": {0: "North", 1: "East"}, "age": {4: "4 or less"}}
    pyreadstat.write_sav(frame, path, variable_measure=measures, variable_value_labels=labels)
    expected = ["ordinal", "continuous", "nominal", "continuous", "ordinal", "continuous"]
    assert [column["type"] for column in screen().values()] == expected
    assert screen("--ordinal", "region")["region"]["levels"] == ["North", "East", "2", "3"]
    assert "declares region nominal" in fit(pair=("--ordinal", "region", "--continuous", "y"))[1]
    with pytest.warns(UserWarning, match="separation|definite"):
        for source in (path, jc.read_table(path)):
            assert list(jc.screen(source, "gaussian").columns["type"]) == expected


@pytest.mark.parametrize(
    ("write", "shown_as", "number", "date"),
    [
        (pyreadstat.write_sav, "MOYR8", 13_797_216_000, "2020-01-01"),
        (pyreadstat.write_dta, "%tdCCYY-NN-DD", 21_915, "2020-01-01"),
        (pyreadstat.write_dta, "%tq", 241, "2020-04-01"),
        (pyreadstat.write_dta, "%tw", 3121, "2020-01-08"),
        (pyreadstat.write_dta, "%tc", 1_893_456_000_000, "2020-01-01"),
        (pyreadstat.write_xport, "MONYY7.", 21_915, "2020-01-01"),
        (pyreadstat.write_xport, "DATETIME20.", 1_893_456_000, "2020-01-01"),
    ],
)
def test_dates_are_dates(path, write, shown_as, number, date):
    write(pd.DataFrame({"when": [number, np.nan]}), path, variable_format={"when": shown_as})
    when = jc.read_table(path)["when"]
    assert when[0] == pd.Timestamp(date) and when.isna()[1]


def test_dates_in_other_formats_and_a_lost_order(fit, screen, path):
    days = pd.Timestamp("2020-01-13") + pd.to_timedelta(X, "D")
    for write in (
        lambda: CLEAN.assign(day=days.date).to_parquet(path),
        lambda: CLEAN.assign(day=days).to_excel(path, index=False, engine="openpyxl"),
        lambda: CLEAN.assign(day=days.strftime("%d/%m/%Y")).to_csv(path, index=False),
    ):
        write()
        assert screen()["day"]["reason"] == "dates or times"
        assert fit(pair=("--ordinal", "day", "--continuous", "y"))[0] == WHOLE

    unclear = [f"0{day}/01/2020" for day in range(1, 6)]
    worded(*unclear).to_csv(path, index=False)
    assert "cannot be told apart" in fit()[1] and fit("--levels", ",".join(unclear))[0] == WHOLE

    CLEAN.assign(x=pd.Categorical(6 - X, [5, 4, 3, 2, 1], ordered=True)).to_parquet(path)
    assert "this Parquet file does not hold" in fit()[1]
    assert fit("--levels", "5,4,3,2,1") == (WHOLE, "")


def test_python_reads_by_the_same_rules_with_the_same_notes(path):
    frame = coded("y", -99).assign(x=worded("very low", "low", "medium", "high", "very high")["x"])
    path.write_text("Wave 3\n" + frame.assign(slip=["1O", *X[1:]]).to_csv(index=False))
    with pytest.warns(UserWarning) as caught:
        table = jc.read_table(path, missing={"y": [-99]})
    said = [str(warning.message) for warning in caught]
    assert said == table.attrs["notes"][:3] and {warning.filename for warning in caught} == {
        __file__
    }
    assert "title" in said[0] and "low-to-high scale" in said[1] and "line 3: '1O'" in said[2]
    assert "levels={'slip': [" in said[2] and table["slip"][0] == "1O"
    assert jc.polyserial(table["x"], table["y"]).rho == WITHOUT_FIRST[1]
    with pytest.warns(UserWarning):
        screening = jc.screen(path, "gaussian", missing=[-99])
    assert screening.correlations.loc["x", "y"] == WITHOUT_FIRST[1]
    assert "very low, low, medium, high, very high" in repr(screening)


def test_advised_levels_keep_their_joiners_and_spaces(jaxcop, path):
    spelled = ["tr\u00e8s\u202fmal", "na\u200cmi", "so\u00adso"]
    y = np.random.default_rng(0).normal(size=90)
    pd.DataFrame({"x": spelled * 30, "y": y}).to_csv(path, index=False)
    flags = "fit", path, "--ordinal", "x", "--continuous", "y", "--families", "gaussian", "--json"
    _, _, said = jaxcop(*flags)
    code, out, said = jaxcop(*flags, *advised(said, "--levels"))
    assert code == 0, said
    assert len(json.loads(out)["levels"]) == 3


@pytest.mark.parametrize("control", ["\x1b", "\x9b", "\r", "\u2028", "\u202e", "\u2066"])
def test_a_tables_control_codes_do_not_reach_the_terminal(capsys, control):
    tell("Note", f"a{control}b")
    assert capsys.readouterr().err == f"Note: a{repr(control)[1:-1]}b\n"


def test_advice_on_levels_with_tabs_breaks_and_direction_marks_can_be_pasted(fit, path):
    frame = worded("a\tb", "c\nd", "\u202bup\u202c", "e", "f")
    frame.loc[frame.index[X == 1][2:], "x"] = "c\nd"
    frame.iloc[np.argsort(X, kind="stable")].to_csv(path, index=False)
    levels = advised(fit()[1], "--levels")
    assert levels[1] == "a b,c d,up,e,f"
    merge = advised(fit(*levels)[1], "--merge")
    merged = polyserial(CLEAN.assign(x=np.maximum(X, 2)))
    assert fit(*levels, *merge)[0] == (200, pytest.approx(merged, abs=1e-5))


def test_a_repeated_flag_is_not_dropped_silently(jaxcop, fit, path):
    CLEAN.to_csv(path, index=False)
    result, said = fit("--merge", "1=2", "--merge=5=4")
    assert "Warning: --merge was given more than once, and only the last counts" in said
    assert result[1] == pytest.approx(polyserial(CLEAN.assign(x=np.minimum(X, 4))), abs=1e-5)
    assert "more than once" not in fit("--missing", "-1", "--missing", "-2", "--json")[1]
    merges = "--merge", "x=1=2", "--merge", "X=5=4"
    said = jaxcop("screen", path, "--families", "gaussian", *merges)[2]
    assert "--merge for x was given more than once" in said
