import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.studies.folder import Folder

STUDY = Path(__file__).with_name("small.toml")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return jc.sweep(STUDY, tmp_path_factory.mktemp("unbroken"))


def assert_same(sweep, unbroken):
    pd.testing.assert_frame_equal(sweep.to_frame(), unbroken.to_frame(), atol=1e-8)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_results_are_those_of_project(unbroken):
    frame, (models, parameters) = unbroken.to_frame(), unbroken.study.expand()
    expected = jc.project(models, ["gaussian", "gumbel"]).to_frame()
    pd.testing.assert_frame_equal(
        frame[expected.columns].drop(columns="params"),
        expected.drop(columns="params"),
        check_dtype=False,
    )
    np.testing.assert_array_equal(unbroken.winners()["loc_2"], parameters["loc_2"])
    np.testing.assert_allclose(pd.read_csv(unbroken.write_csv())["kl"], frame["kl"])
    assert unbroken.summary().startswith(f"124 models, {len(frame)} fits")
    assert {"format_version", "study", "versions", "devices", "precision"} <= set(unbroken.manifest)


def test_a_full_disk_and_a_damaged_chunk(tmp_path, unbroken, monkeypatch):
    def write_then_fail(path, content, write=Path.write_bytes):
        if path.name.startswith(".000000090"):
            write(path, content[:100])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(Path, "write_bytes", write_then_fail)
        jc.sweep(STUDY, tmp_path, chunk_size=30)
    with pytest.raises(ValueError, match="no finished"):
        jc.Sweep(tmp_path)
    damaged = sorted((tmp_path / "chunks").iterdir())[1]
    damaged.write_bytes(damaged.read_bytes().replace(b"gumbel", b"gumbal"))
    seen = []
    assert_same(jc.sweep(STUDY, tmp_path, chunk_size=7, progress=seen.append), unbroken)
    assert seen[0] == 60 and len(seen) == 4


def edit_manifest(folder, **changes):
    path = Path(folder, "manifest.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("models", 123),
        ("models", "124"),
        ("chunk_size", 0),
        ("precision", None),
        ("models", 0),
        ("study", []),
        ("study", {}),
        ("study", {"self": 1}),
        ("ran_on", [{"host": "a"}]),
    ],
)
def test_a_damaged_manifest_is_refused_with_its_field(tmp_path, unbroken, field, value):
    folder = shutil.copytree(unbroken.folder, tmp_path / "copy")
    edit_manifest(folder, **{field: value})
    before = contents(folder)
    for use in (jc.Sweep, lambda folder: jc.sweep(STUDY, folder)):
        with pytest.raises(ValueError, match=rf"manifest\.json: .*manifest: {field}"):
            use(folder)
    assert contents(folder) == before


@pytest.mark.parametrize("size", [15, 60])
def test_an_edited_chunk_size_neither_repeats_nor_loses_a_model(tmp_path, unbroken, size):
    def stop(done):
        if done == 90:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jc.sweep(STUDY, tmp_path, chunk_size=30, progress=stop)
    edit_manifest(tmp_path, chunk_size=size)
    assert_same(jc.sweep(STUDY, tmp_path), unbroken)


def test_kill_9_and_a_folder_in_use(tmp_path, unbroken):
    command = [
        sys.executable,
        "-m",
        "jaxcop",
        "sweep",
        STUDY,
        "--out",
        tmp_path,
        "--chunk-size",
        "4",
    ]
    with subprocess.Popen(command) as process:
        try:
            while len(list(tmp_path.glob("chunks/0*"))) < 2:
                assert process.poll() is None
                time.sleep(0.01)
            process.send_signal(signal.SIGSTOP)
            os.waitpid(process.pid, os.WUNTRACED)
            before = contents(tmp_path)
            with pytest.raises(ValueError, match="in use"):
                jc.sweep(STUDY, tmp_path)
            assert contents(tmp_path) == before and not (tmp_path / "results.parquet").exists()
        finally:
            process.kill()
    assert_same(jc.sweep(STUDY, tmp_path), unbroken)


def test_another_study_is_refused_and_left_alone(tmp_path):
    jc.sweep(STUDY, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="another study"):
        jc.sweep(jc.Study.example("mixtures"), tmp_path)
    with pytest.raises(ValueError, match="in float64"), jc.compute_on(precision="float32"):
        jc.sweep(STUDY, tmp_path)
    assert contents(tmp_path) == before
    edit_manifest(tmp_path, format_version=2)
    with pytest.raises(ValueError, match="newer jaxcop"):
        jc.Sweep(tmp_path)


def test_the_manifest_is_not_written_for_each_chunk(tmp_path, monkeypatch):
    written = []
    write = Folder.write_manifest
    monkeypatch.setattr(Folder, "write_manifest", lambda *own: written.append(1) or write(*own))
    (site,) = jc.sweep(STUDY, tmp_path, chunk_size=10).manifest["ran_on"]
    assert len(written) == 2 and site["first_models"] == list(range(0, 124, 10))
