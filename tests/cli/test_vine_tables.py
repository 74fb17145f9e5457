"""`jaxcop predict`, `simulate` and `impute`."""

import io

import numpy as np
import pandas as pd

import jaxcop as jc

A, B, NOISE = np.random.default_rng(0).normal(size=(3, 200))
TABLE = pd.DataFrame(
    {"age": A.round(3), "kind": np.where(B > 0, "=up", "down"), "pay": A + B + NOISE}
)
ROWS = "id;age;kind;pay\n007;-0,5;down;\n-1,5;NA;=up;1,25\n@x;0,25;other;\n"


def saved(folder, response):
    vine = jc.fit_vine(TABLE, response, "gaussian")
    (folder / "vine.json").write_text(vine.to_json())
    (folder / "rows.csv").write_text(ROWS)
    return vine, folder / "vine.json", folder / "rows.csv"


def test_predict_writes_the_rows_with_the_methods_results(jaxcop, tmp_path):
    vine, *files = saved(tmp_path, "pay")
    code, out, error = jaxcop("predict", *files, "--quantiles", "0.25")
    assert code == 0 and "kind holds 'other' in row 3" in error
    written = pd.read_csv(io.StringIO(out), sep=";", decimal=",", dtype={"id": str})
    assert written["id"].tolist() == ["007", "-1,5", "'@x"] and written["kind"][1] == "'=up"
    rows = {"age": [-0.5, np.nan], "kind": ["down", "=up"]}
    np.testing.assert_allclose(written["pay_mean"], [*vine.mean(rows), np.nan])
    np.testing.assert_allclose(written["pay_q0.25"][:2], vine.quantile(rows, 0.25))


def test_predict_writes_the_probability_of_each_level(jaxcop, tmp_path):
    vine, *files = saved(tmp_path, "kind")
    assert jaxcop("predict", *files, "--out", tmp_path / "new" / "p.parquet")[0] == 0
    written = pd.read_parquet(tmp_path / "new" / "p.parquet")
    np.testing.assert_allclose(
        written[["P(kind==up)", "P(kind=down)"]], vine.predict_proba(files[1])
    )


def test_simulate_and_impute_write_the_methods_draws(jaxcop, tmp_path):
    vine, path, rows = saved(tmp_path, None)
    out = tmp_path / "out.parquet"
    flags = "--given", "kind==up", "--given", "Pay=-1.5", "--seed", 3, "--out", out
    assert jaxcop("simulate", path, "-n", 4, *flags)[0] == 0
    expected = vine.simulate(4, 3, given={"kind": "=up", "pay": -1.5})
    pd.testing.assert_frame_equal(pd.read_parquet(out), expected)

    code, printed, _ = jaxcop("impute", path, rows, "--draws", 2)
    written = pd.read_csv(io.StringIO(printed), sep=";", decimal=",")
    assert code == 0 and written["draw"].tolist() == [1, 1, 1, 2, 2, 2]
    assert written["age"][0] == -0.5 and written["age"].dtype == float
    assert written["pay"].isna().tolist() == [False, False, True] * 2


def test_codes_and_names_are_kept_and_empty_rows_are_told_of(jaxcop, tmp_path):
    vine = jc.fit_vine(TABLE.assign(kind=np.where(B > 0, 10, 1)), families="gaussian")
    (tmp_path / "vine.json").write_text(vine.to_json())
    (tmp_path / "rows.csv").write_text("row,age,kind,pay\n5,1,001,0\n,,,\n6,1,010,0\n7,1,,0\n")
    _, out, error = jaxcop("impute", tmp_path / "vine.json", tmp_path / "rows.csv")
    written = pd.read_csv(io.StringIO(out), dtype=str)
    assert "hold no value were left out (1)" in error and set(written["kind"]) == {"001", "010"}
    assert list(written)[:3] == ["draw", "row_", "row"]


def test_mistakes_are_named_and_overwrite_nothing(jaxcop, tmp_path):
    _, path, rows = saved(tmp_path, None)
    for arguments, message in [
        (("predict", path, rows), "has no response"),
        (("predict", rows, path), "a vine"),
        (("impute", path, rows, "--out", rows), "would overwrite the rows"),
        (("simulate", path, "--out", tmp_path / "a.txt"), ".csv or a .parquet"),
        (("simulate", path, "--given", "height=3"), "no column 'height'"),
    ]:
        code, _, error = jaxcop(*arguments)
        assert code == 1 and message in error
    assert rows.read_text() == ROWS
