import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.io import savemat
from typer.testing import CliRunner

import bayespcm as bp
from bayespcm.cli import output
from bayespcm.cli.app import app
from tests import samples

MANY = samples.study()


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def compare(*arguments):
    return invoke("compare", "data.csv", "--posterior", "none", "--out", "out", *arguments)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = [
        pd.DataFrame(each["Y"], pd.MultiIndex.from_arrays([each["run"], each["condition"]]))
        for each in MANY
    ]
    pd.concat(tables, keys=["a", "b", "=c"], names=["subject", "run", "condition"]).to_csv(
        "data.csv"
    )
    pd.DataFrame(samples.LINE).iloc[::-1].to_csv("line.csv")
    np.save("pairs.npy", samples.PAIRS)
    savemat("models.mat", {"line": samples.LINE, "bad": -samples.LINE, "small": np.eye(3)})


@pytest.mark.parametrize(
    ("score", "route"),
    [
        ("evidence", lambda *given: bp.evidence(*given, seed=0)),
        ("crossval", bp.crossvalidate),
        ("ml", bp.fit),
    ],
)
def test_compare_writes_the_scores_of_the_library(score, route):
    result = compare("--score", score, "--model", "line=line.csv", "--model", "both=line+pairs.npy")
    assert result.exit_code == 0
    assert "Noise ceiling" in result.stdout
    assert sorted(path.name for path in Path("out").iterdir()) == sorted(
        [*output.FILES, output.CONCLUSIONS]
    )
    models = [bp.Fixed("null", np.eye(4)), *samples.models()[1:]]
    scores = pd.read_csv("out/scores.csv", index_col="subject")
    assert list(scores) == ["null", "line", "both", "ceiling"]
    assert list(scores.index) == ["a", "b", "'=c"]
    assert_allclose(scores, route(samples.datasets(MANY), models).scores, atol=1e-5, rtol=0)
    with xr.open_datatree("out/results.nc") as saved:
        assert_allclose(
            saved["scores"]["log_evidence" if score == "evidence" else "loglik"], scores
        )


def test_report_is_self_contained_and_escapes_labels():
    assert compare("--model", "<script>$x^$=models.mat:line").exit_code == 0
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert set(re.findall(r'(?:src|href)="(.{10})', page)) == {"data:image"}


@pytest.mark.parametrize(
    ("models", "message"),
    [
        (["line.csv"], "is not NAME=FILE"),
        (["a=missing.csv"], "Model 'a': missing.csv does not exist"),
        (["a=line.csv", "a=pairs.npy"], "Duplicate model names: 'a'"),
        (["null=line.csv"], "name 'null' is taken"),
        (["a=models.mat"], "several square matrices"),
        (["a=models.mat:bad"], "Model 'a': G is not positive semidefinite"),
        (["a=models.mat:small"], "Model 'a': G has 3 rows but the data have 4"),
    ],
)
def test_bad_input_exits_with_a_message_and_no_output(models, message):
    before = set(Path().iterdir())
    result = compare(*[f"--model={model}" for model in models])
    assert result.exit_code == 1
    assert message in result.stderr
    assert set(Path().iterdir()) == before


def test_earlier_output_survives_unless_replacing_is_asked_and_succeeds(monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    assert compare("--model", "a=line.csv").exit_code == 0
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    assert "add --overwrite" in compare("--model", "b=pairs.npy").stderr
    with monkeypatch.context() as patch:
        patch.setattr(output, "save", full_disk)
        assert compare("--model", "b=pairs.npy", "--overwrite").exit_code == 1
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before
    assert compare("--model", "b=pairs.npy", "--overwrite").exit_code == 0
    assert "b" in pd.read_csv("out/scores.csv")


def test_warnings_reach_the_terminal_and_the_report():
    pd.read_csv("data.csv").assign(**{"0": 1.0}).to_csv("data.csv", index=False)
    assert "Warning: Subject 'a': dropped 1 of 40" in compare("--model", "a=line.csv").stderr
    assert "dropped 1 of 40" in Path("out/report.html").read_text(encoding="utf-8")


def test_demo_recovers_its_truth():
    result = invoke("demo", "--out", "out")
    assert result.exit_code == 0
    assert "Warning" not in result.stderr
    assert re.search(r"weight\[shape\] +0.2 ", result.stdout)
    saved = bp.io.load("out/results.nc")
    weight = saved["posterior"]["posterior"]["population_mean_weight"]
    assert saved["comparison"].table["mean_log_bf"].idxmax() == "all three"
    error = weight.mean(("chain", "draw")) - [0.2, 0.08, 0, 0.03]
    assert (abs(error) < 3 * weight.std(("chain", "draw"))).all()
    answers = saved["conclusions"].query("model == 'all four' and question == 'component'")
    assert answers["verdict"].tolist() == ["present", "present", "absent", "present"]
    assert saved["population"].explained.loc["all three", "mean"] == pytest.approx(1, abs=0.01)


def test_finger_file_end_to_end(finger_file):
    models = [
        f"--model={n}={finger_file}:Model({i}).G_cent" for i, n in [(1, "muscle"), (2, "usage")]
    ]
    result = invoke("compare", finger_file, *models, "--out", "out")
    assert result.exit_code == 0
    assert "Warning" not in result.stderr
    with xr.open_datatree("out/results.nc") as saved:
        summary = bp.summarize(saved.load())
    assert summary["r_hat"].max() <= 1.01
    # The toolbox's group estimate is exp(-0.438), of which a little is noise that couples fingers.
    assert summary.loc["weight[usage]", "mean"] == pytest.approx(0.645, rel=0.1)
    assert "<strong>usage</strong> scores highest" in Path("out/report.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.parametrize(
    ("size", "options", "said", "unsaid"),
    [
        (0, [], "nothing to find", "scores highest"),
        (2, [], "<strong>halves</strong> scores highest", "nothing to find"),
        (0, ["--noise-model", "constant"], "may pass for signal", "Signal is present"),
    ],
)
def test_the_report_tells_coupled_noise_from_signal(size, options, said, unsaid):
    many = [samples.coupled(seed, size * samples.HALVES, channels=200) for seed in range(6)]
    cells = {
        name: np.array([*(each[key] for each in many), None], dtype=object)[:-1]
        for name, key in [("Y", "Y"), ("condVec", "condition"), ("partVec", "run")]
    }
    savemat("noise.mat", cells | {key: cells[key] + 1 for key in ("condVec", "partVec")})
    np.save("halves.npy", samples.HALVES)
    given = ["--model", "halves=halves.npy", "--posterior", "none", "--out", "out", *options]
    result = invoke("compare", "noise.mat", *given)
    report = Path("out/report.html").read_text()
    assert said in report
    assert unsaid not in report + result.stdout
    assert ("estimated from the variation between runs" in report) == (not options)
