import io
import itertools
import json
import os
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import typer

import jaxcop as jc
from jaxcop.cli import check, machine
from jaxcop.cli.app import app

STUDY = Path(__file__).parents[1] / "studies" / "small.toml"
LEVELS = ["<b>a&b</b>", "[red]", "=1+1"]
FIT = "--ordinal", "grade", "--continuous", "@pay", "--families", "gaussian"


@pytest.fixture
def table(tmp_path):
    codes = np.arange(90) % 3
    pay = np.where(np.arange(90) == 5, np.nan, codes + np.random.default_rng(0).normal(size=90))
    pd.DataFrame({"grade": np.array(LEVELS)[codes], "@pay": pay}).to_csv(
        path := tmp_path / "t.csv", index=False
    )
    return path


def test_fit_as_json_from_standard_input(jaxcop, table, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(table.read_bytes())))
    code, out, _ = jaxcop(
        "fit",
        "-",
        *FIT,
        "--levels",
        ",".join(LEVELS),
        "--merge",
        f"{LEVELS[1]}={LEVELS[0]}",
        "--json",
    )
    result, frame = json.loads(out), pd.read_csv(table)
    assert (code, result["n"], result["dropped"], result["levels"]) == (0, 89, 1, LEVELS[::2])
    assert result["candidates"][0]["params"][0] == pytest.approx(
        jc.polyserial(frame["grade"] == LEVELS[2], frame["@pay"]).rho
    )


def test_reports_keep_the_users_text_as_text(jaxcop, table, tmp_path):
    code, out, _ = jaxcop(
        "fit",
        table,
        *FIT,
        "--levels",
        ",".join(LEVELS),
        "--out",
        tmp_path / "fit",
        "--replicates",
        19,
    )
    page = (tmp_path / "fit" / "report.html").read_text()
    assert (
        code == 0 and "[red]" in out and "&lt;b&gt;a&amp;b&lt;/b&gt;" in page and "<b>" not in page
    )
    assert "best family by AIC is gaussian" in page and page.count("data:image/png") == 2
    assert "'=1+1" in set(pd.read_csv(tmp_path / "fit" / "qq.csv")["level"])
    code, out, _ = jaxcop(
        "screen",
        table,
        "--levels",
        "grade=" + ",".join(LEVELS),
        "--families",
        "gaussian",
        "--json",
        "--out",
        tmp_path / "s",
    )
    assert code == 0 and json.loads(out)["pairs"][0]["continuous"] == "@pay"
    assert (tmp_path / "s" / "report.html").read_text().count("data:image/png") == 3
    assert list(pd.read_csv(tmp_path / "s" / "correlations.csv").columns[1:]) == ["grade", "'@pay"]


def test_other_kinds_ties_and_sampling_weights(jaxcop, tmp_path):
    rng = np.random.default_rng(0)
    a, b, c, d = (rng.normal(size=(200, 1)) + rng.normal(size=(200, 4))).T
    frame = pd.DataFrame({"a": np.digitize(a, [-1, 1]), "c": np.maximum(c, 0), "d": d})
    frame["b"] = np.array(LEVELS)[np.digitize(b, [-1, 1])]
    frame["w"] = np.exp(d / 3)
    frame.to_csv(path := tmp_path / "t.csv", index=False)

    def fitted(flags):
        code, out, _ = jaxcop("fit", path, "--families", "gaussian", "--json", *flags.split())
        assert code == 0
        return json.loads(out)["candidates"][0]["params"][0], json.loads(out)["interval_rows"]

    zeros = (c <= 0).sum()
    mixed = frame["a"], frame["c"]
    both = jc.fit(frame["c"], d, "gaussian", kinds=("continuous", "continuous")).best.params[0]
    ordinals = f"--ordinal a --ordinal b --y-levels {','.join(LEVELS)}"
    for flags, expected in {
        "--ordinal a --continuous c": (jc.polyserial(*mixed).rho, zeros),
        "--ordinal a --continuous c --ties midrank": (jc.polyserial(*mixed, ties="midrank").rho, 0),
        "--ordinal a --continuous c --sampling-weights w": (
            jc.polyserial(*mixed, sampling_weights=frame["w"]).rho,
            zeros,
        ),
        f"--continuous c,d --out {tmp_path / 'c'} --replicates 19": (both, zeros),
        f"{ordinals} --out {tmp_path / 'o'} --replicates 19": (
            jc.polychoric(frame["a"], frame["b"], y_levels=LEVELS).rho,
            0,
        ),
    }.items():
        assert fitted(flags) == pytest.approx(expected)
    assert f"{zeros} of the 200 rows" in (tmp_path / "c" / "report.html").read_text()
    assert "&lt;b&gt;a&amp;b" in (tmp_path / "o" / "report.html").read_text()

    assert "a pair has two columns" in jaxcop("fit", path, "--ordinal", "a")[2]
    flags = "--pairs all --sampling-weights w --families gaussian --out"
    code, out, _ = jaxcop("screen", path, *flags.split(), tmp_path / "s")
    assert code == 0 and "continuous, continuous" in out and "the sampling weights" in out


def test_sweep(jaxcop, tmp_path):
    assert jaxcop("sweep", "--example", "mixtures", "--dry-run")[1].startswith(
        "2,000 models, 40,000 fits"
    )
    code, out, _ = jaxcop("sweep", STUDY, "--out", tmp_path, "--csv", "--map", "loc_1,scale_2")
    assert code == 0 and "124 models" in out
    assert {"results.parquet", "results.csv", "summary.png", "map.png", "manifest.json"} <= set(
        os.listdir(tmp_path)
    )
    worst = jc.Sweep(tmp_path).winners().nlargest(1, "kl")["model"].item()
    page = (tmp_path / "report.html").read_text()
    assert f"Model {worst}:" in page and page.count("data:image/png") == 5


def test_errors_have_no_traceback(jaxcop, table):
    for arguments, message in [
        (("fit", table, *FIT), "--levels"),
        (("fit", "absent.csv", *FIT), "absent.csv"),
        (("fit", table, *FIT, "--device", "cpu:99"), "no device"),
        (("sweep", table, "--dry-run"), "t.csv"),
        (("sweep", "--example", "mixture", "--dry-run"), "the examples are"),
    ]:
        code, out, error = jaxcop(*arguments)
        assert (code, out) == (1, "") and error.startswith("Error: ") and message in error


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["fit"], ["sweep"]])
def test_help_and_usage_errors_do_not_import_jax(arguments):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxcop", *arguments],
        capture_output=True,
        text=True,
    )
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "typer" in imported and "jax" not in imported and "Usage" in run.stdout + run.stderr


def test_check_compares_a_device_with_the_cpu(jaxcop, monkeypatch):
    arguments = "check", "--device", "cpu", "--models", 6, "--families", "gumbel"
    code, out, _ = jaxcop(*arguments, "--precision", "float32")
    assert code == 0 and "The values agree" in out and out.count("first call") == 6
    kl_gap = float(re.search(r"models: largest difference (\S+),", out)[1])
    assert 0 < kl_gap < 1e-5
    assert out.count("the status differs in 0 of") == 2

    # A device whose models are not those of the CPU must be caught.
    calls = itertools.count()
    project = check.project
    other = jc.Mixture([0.5, 0.5], jc.Normal([[0, 1]] * 6))
    monkeypatch.setattr(
        check, "project", lambda models, f: project(other if next(calls) < 2 else models, f)
    )
    code, out, errors = jaxcop(*arguments)
    assert code == 1 and "disagree on: KL of 6 models" in errors
    assert out.endswith("The check failed.\n") and out.count("first call") == 6


def test_check_does_not_blame_the_device_for_a_wrong_family(jaxcop):
    code, out, errors = jaxcop("check", "--device", "cpu", "--families", "nope")
    assert code == 1 and "nope" in errors and not out


def test_check_reports_a_failure_and_names_no_path(jaxcop, monkeypatch):
    def fail():
        raise RuntimeError("RESOURCE_EXHAUSTED: see /home/ada/log")

    fits = pd.DataFrame({"value": 1.0, "status": ["converged", "converged", "at_bound"]})
    calls = iter([fits.assign(status="converged")] * 2 + [fits] * 2)
    works = [check.Work("A", fail, {}), check.Work("B", lambda: next(calls), {"float64": 0})]
    monkeypatch.setattr(check, "_works", lambda *_: works)
    flags = "--xla_dump_to='/home/ada l/x' --xla_gpu_cuda_data_dir=ada --xla_gpu_autotune_level=0"
    monkeypatch.setenv("XLA_FLAGS", flags)
    monkeypatch.setenv("XLA_PYTHON_CLIENT_MEM_FRACTION", ".5")
    code, out, errors = jaxcop("check", "--device", "cpu")
    assert code == 1 and "A failed: RESOURCE_EXHAUSTED: see /home/ada/log" in errors
    for expected in (
        f"jaxcop {jc.__version__}, jax {version('jax')}",
        "XLA_PYTHON_CLIENT_MEM_FRACTION=.5",
        "--xla_dump_to=... --xla_gpu_cuda_data_dir=... --xla_gpu_autotune_level=0",
        "A: failed with RuntimeError RESOURCE_EXHAUSTED",
        "the status differs in 1 of 3 fits",
        "Device cpu:0",
    ):
        assert expected in out
    assert "/" not in out and not re.search(r"\bada\b", out)


def test_check_reports_the_memory_of_a_gpu(monkeypatch):
    memory = {"bytes_limit": 30 * 2**30, "peak_bytes_in_use": 2**29}
    gpu = SimpleNamespace(device_kind="A100", memory_stats=lambda: memory)
    monkeypatch.setattr(machine, "device_name", lambda device: "gpu:0")
    expected = "Device gpu:0: A100, 30.00 GiB for JAX, 0.50 GiB in use at the peak"
    assert machine.describe_device(gpu) == expected


def test_vine_writes_a_report_and_a_model_that_predicts(jaxcop, table, tmp_path):
    frame = pd.read_csv(table)
    frame.assign(**{"<i>age": frame["@pay"] + np.sin(frame.index)}).to_csv(table, index=False)
    options = (
        "--response",
        "@pay",
        "--levels",
        f"grade={','.join(LEVELS)}",
        "--families",
        "gaussian",
    )
    code, out, _ = jaxcop("vine", table, *options, "--out", tmp_path / "out")
    assert code == 0 and "n = 89, 1 dropped" in out
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;i&gt;age" in page and "<i>" not in page and page.count("<img") == 7
    assert "an estimate alone cannot say which" in page and "rejected (adjusted p = " in page
    assert set(pd.read_csv(tmp_path / "out" / "edges.csv")["first"]) >= {"'@pay"}
    vine = jc.Vine.from_json((tmp_path / "out" / "vine.json").read_text())
    assert np.isfinite(vine.mean(table)).sum() == 90
    fields = json.loads(jaxcop("vine", table, *options, "--truncation", "1", "--json")[1])
    assert [edge["tree"] for edge in fields["edges"]] == [1, 1] and fields["dropped"] == 1


def test_the_example_survey_has_its_clayton_copula_and_overwrites_nothing(jaxcop, tmp_path):
    path = tmp_path / "survey.csv"
    assert jaxcop("example", path)[0] == 0
    written = path.read_bytes()
    code, _, error = jaxcop("example", path)
    assert code == 1 and "exists already" in error and path.read_bytes() == written

    columns = "--ordinal", "health", "--continuous", "income"
    _, printed, _ = jaxcop("fit", path, *columns, "--families", "gaussian,clayton", "--json")
    best = json.loads(printed)["candidates"][0]
    assert best["family"] == "clayton" and abs(best["params"][0] - 1.2) < 2 * best["se"][0]


def test_the_help_is_in_whole_sentences(jaxcop):
    assert "..." not in jaxcop("--help")[1].partition("Commands:")[2]
    for command in typer.main.get_command(app).commands.values():
        for parameter in command.params:
            assert re.fullmatch(r"[A-Z].*[^.]\.", parameter.help), parameter.name
