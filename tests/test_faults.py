"""Full disks, files in use, huge counts, other systems, and designs that leave something open."""

import os
import subprocess
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import typer.core
from numpy.testing import assert_allclose
from packaging.requirements import Requirement
from typer.testing import CliRunner

import bayespcm as bp
from bayespcm.cli import output
from bayespcm.cli.app import app
from tests.io.results import assert_same, subjects

ROOT = Path(__file__).parents[1]
DESIGN = {"condition": np.tile(range(4), 4), "run": np.repeat(range(4), 4)}
EACH = bp.Fixed("each", np.eye(4))
PAIRS, ALTERNATE = np.kron(np.eye(2), np.ones((2, 2))), np.kron(np.ones((2, 2)), np.eye(2))
posix = pytest.mark.skipif(os.name != "posix", reason="needs limits on files, or a shell")


def python(script, folder, **variables):
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


@posix
def test_a_failed_write_is_an_error_and_no_more(tmp_path):
    script = """
import gc, resource, numpy as np, bayespcm as bp
bp.io.save([1], "a.nc")
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
try:
    bp.io.save({k: np.ones(20_000) for k in "abc"}, "a.nc", overwrite=True)
except OSError as error:
    print(*error.__notes__)
gc.collect()
print(bp.io.load("a.nc"))
"""
    done = python(script, tmp_path)
    assert done.stdout.startswith("a.nc was not written")
    assert done.stdout.endswith("[1]\n")
    assert (done.stderr, os.listdir(tmp_path)) == ("", ["a.nc"])


def hold(monkeypatch, *names):
    """Refuse to replace or remove these files, as Windows does while a program has them open."""
    rename, unlink = Path.replace, Path.unlink

    def checked(path):
        if Path(path).name in names and Path(path).exists():
            raise PermissionError(13, "Access is denied", str(path))
        return path

    monkeypatch.setattr(Path, "replace", lambda self, target: rename(self, checked(target)))
    monkeypatch.setattr(Path, "unlink", lambda self, **options: unlink(checked(self), **options))


def test_a_result_is_kept_beside_a_file_that_is_in_use(tmp_path, monkeypatch):
    bp.io.save([1], tmp_path / "a.nc")
    hold(monkeypatch, "a.nc")
    for k, name in [(2, "a-new.nc"), (3, "a-new2.nc")]:
        with pytest.raises(PermissionError, match=name):
            bp.io.save([k], tmp_path / "a.nc", overwrite=True)
        assert bp.io.load(tmp_path / name) == [k]
    assert bp.io.load(tmp_path / "a.nc") == [1]


def test_a_command_loses_no_results_to_a_file_in_use(tmp_path, monkeypatch, capsys):
    def analyse():
        hold(monkeypatch, "scores.csv", "onsets.csv")
        read, table = {"lines": [], "subjects": pd.DataFrame()}, pd.DataFrame({"new": [1]})
        return output.Outcome(read, "", "", {}, {"answer": 7}, {"scores.csv": table})

    monkeypatch.setattr(output, "render", lambda *_: "")
    for name in ("scores.csv", "onsets.csv", "predictions.csv"):
        (tmp_path / name).write_text("old")
    output.deliver(analyse, tmp_path, True, False)
    left = "onsets.csv report.html results.nc scores-new.csv scores.csv"
    assert " ".join(sorted(os.listdir(tmp_path))) == left
    assert "new" in (tmp_path / "scores-new.csv").read_text()
    assert bp.io.load(tmp_path / "results.nc")["answer"] == 7
    said = capsys.readouterr().err
    assert "See scores-new.csv" in said
    assert "onsets.csv is from an earlier command" in said
    with pytest.raises(ValueError, match=r"scores\.csv.*Excel"):
        output.deliver(pytest.fail, tmp_path, True, False)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    bp.io.save([1], "~/a.nc")
    assert bp.run_each(bp.io.load, ["~/a.nc"], checkpoint="~/ck") == {0: [1]}
    assert (os.listdir(), sorted(os.listdir(home))) == (["home"], ["a.nc", "ck"])
    bp.io.save([2], "~/a.nc", overwrite=True)
    with pytest.raises(ValueError, match=r"change in the file.*a\.nc"):
        bp.run_each(bp.io.load, ["~/a.nc"], checkpoint="~/ck")
    (home / "report.html").write_text("old")
    done = CliRunner().invoke(app, ["demo", "--out", "~"])
    assert "--overwrite" in done.output


def test_typer_is_told_not_to_expand_patterns(monkeypatch):
    given = {}
    monkeypatch.setattr(typer.core.TyperGroup, "main", lambda *_, **options: given.update(options))
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    app()
    assert given["windows_expand_args"] is False


def test_output_without_greek_letters_does_not_stop_a_command(tmp_path):
    script = (
        "import typer; from bayespcm.cli.app import app\n"
        "app.command('greek')(lambda: typer.echo('\\u03b8')); app(['greek'])"
    )
    assert python(script, tmp_path, PYTHONIOENCODING="cp1252:surrogateescape").stdout == "\\u03b8\n"


@pytest.mark.parametrize(
    ("system", "machine", "newest"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True)],
)
def test_only_intel_macs_stay_with_the_numba_that_has_wheels_for_them(system, machine, newest):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    where = {"sys_platform": system, "platform_machine": machine, "python_version": "3.12"}
    own = [r for r in map(Requirement, listed) if r.name == "numba"]
    own = [r.specifier for r in own if not r.marker or r.marker.evaluate(where)]
    assert [all(v in each for each in own) for v in ("0.62.1", "0.63.0")] == [True, newest]


@posix
def test_a_broken_compiler_is_never_needed(tmp_path):
    (compiler := tmp_path / "g++").write_text("#!/bin/sh\nexit 1\n")
    compiler.chmod(0o755)
    script = """
import numpy as np, pytensor.tensor as pt, bayespcm as bp
lag = np.abs(np.subtract.outer(range(4), range(4)))
model = bp.Nonlinear("m", lambda theta: pt.exp(-pt.exp(theta[0]) * lag), [0.0])
data = bp.simulate(model, [0.0], condition=np.tile(range(4), 4), run=np.repeat(range(4), 4), seed=0)
prior = bp.sample_prior(data, model, draws=3)
print(bp.fit(data, model).converged.all(axis=None), len(prior.prior.draw))
"""
    flags = f"cxx={compiler},base_compiledir={tmp_path}"
    assert python(script, tmp_path, PYTENSOR_FLAGS=flags).stdout == "True 3\n"


def test_epochs_and_the_parts_of_results_load_back_as_they_were(tmp_path):
    Y, fit = np.random.default_rng(0).normal(size=(80, 4, 3)), bp.fit(subjects(), bp.Free("free"))
    options = {"times": [0, 0.1, 0.2], "condition": ["a", "b"] * 40, "channel_types": "eemm"}
    test = bp.group_test(pd.DataFrame({"null": 0, "m": [1, 2, 4]}), null="null")
    bp.io.save([epochs := bp.Epochs(Y, **options, name="s1"), fit, test], tmp_path / "a.nc")
    found = bp.io.load(tmp_path / "a.nc")
    assert_same(found, [epochs, fit, test])
    assert_same(found[0].at(0, 0.1), epochs.at(0, 0.1))
    assert not found[0].Y.flags.writeable
    assert (repr(found[1].params), repr(found[2])) == (repr(fit.params), repr(test))
    with pytest.raises(KeyError, match="The models are 'free'"):
        found[1].params["fre"]


def maps(seed, G=PAIRS, rows=slice(None), search=bp.searchlight, **options):
    betas = np.random.default_rng(seed).normal(size=(2, 2, 2, 16))[..., rows]
    return search(
        nib.Nifti1Image(betas, np.eye(4)),
        bp.Fixed("m", G),
        **{name: labels[rows] for name, labels in DESIGN.items()},
        mask=nib.Nifti1Image(np.ones((2, 2, 2)), np.eye(4)),
        **{"radius": 1} | options,
    )


def test_huge_counts_are_refused_at_once():
    many, data = 10**8, bp.simulate(EACH, n_subjects=30, n_channels=5, seed=0, **DESIGN)
    epochs = [bp.Epochs(each.Y[..., None], times=[0], **DESIGN) for each in data]
    events, rng = pd.DataFrame({"trial_type": ["a", "b"] * 50}), np.random.default_rng(0)
    runs = [bp.item.Trials(rng.normal(size=(100, 2)), np.eye(100), events) for _ in range(300)]
    rdms, one = rng.uniform(size=(4, 190)), maps(0)
    for call in [
        lambda: bp.item.decode(runs),
        lambda: bp.item.Classifier().fit(np.ones((30_000, 2)), [0, 1] * 15_000),
        lambda: bp.item.decode(runs[:2], permutations=many),
        lambda: bp.timecourse(epochs, EACH, permutations=many),
        lambda: bp.group_maps([replace(one) for _ in data], permutations=many),
        lambda: bp.rsa.evaluate(rdms, {"m": rdms[0]}, bootstraps=many),
        lambda: bp.rsa.crossvalidate(rdms, {"m": rdms[0]}, bootstraps=many),
        lambda: bp.sample(data, EACH, draws=many),
        lambda: bp.sample(data, EACH, chains=10**5),
        lambda: bp.sample_prior(data, EACH, draws=many),
        lambda: bp.predictive_check(data, None, draws=many),
    ]:
        with pytest.raises(ValueError, match="the limit is"):
            call()
    assert bp.timecourse(epochs[:5], EACH, permutations=many).permutations == 2**5


@pytest.mark.parametrize("search", [bp.searchlight, bp.searchlight_rsa])
def test_group_maps_refuse_searchlights_that_differ_or_are_copies(search, tmp_path):
    first, second = (maps(seed, search=search) for seed in (0, 1))
    bp.io.save(second, tmp_path / "a.nc")
    for other, message in [
        (maps(2, search=search, radius=1.5), "Subject 3 has radius=1.5"),
        (maps(2, search=search, run_effect="none"), "run_effect='none'"),
        (maps(2, ALTERNATE, search=search), "1 and 3 have different matrices under the name 'm'"),
        (maps(2, np.eye(3), DESIGN["condition"] < 3, search), "different matrices"),
        (bp.io.load(tmp_path / "a.nc"), "2 and 3 have the same maps"),
    ]:
        with pytest.raises(ValueError, match=message):
            bp.group_maps([first, second, other], tfce=False)
    own = maps(2, [ALTERNATE], search=search)
    assert bp.group_maps([first, second, own], tfce=False).n_subjects == 3


def test_group_maps_take_a_subject_who_lacks_a_condition():
    fewer = maps(1, PAIRS[:3, :3], DESIGN["condition"] < 3, bp.searchlight_rsa)
    assert bp.group_maps([maps(0, search=bp.searchlight_rsa), fewer], tfce=False).n_subjects == 2


@pytest.mark.parametrize("run_effect", ["fixed", "none"])
def test_an_image_that_repeats_only_within_a_run_is_left_out_for_that_person(run_effect):
    condition, run = np.tile(range(40), 3), np.repeat(range(3), 40)
    model = bp.Fixed("m", np.kron(np.eye(4), np.ones((10, 10))) + np.eye(40))
    rng = np.random.default_rng(0)
    arrays = rng.normal(rng.normal(size=(5, 40, 20))[:, condition])
    data = [bp.Dataset(Y, condition=condition, run=run, name=s) for s, Y in enumerate(arrays)]
    rows, moved = condition != 7, np.where(condition == 7, 0, run)
    odd = bp.Dataset(data[0].Y, condition=condition, run=moved, name=data[0].name)
    without = bp.Dataset(data[0].Y[rows], condition=condition[rows], run=run[rows], name=odd.name)
    found, expected = (
        bp.population([first, *data[1:]], model, run_effect=run_effect) for first in (odd, without)
    )
    assert_allclose(found.weights, expected.weights, atol=1e-10)
    assert_allclose(found.signal["log_bf"], expected.signal["log_bf"])


def test_one_hand_per_run_leaves_the_distance_between_hands_open():
    condition, run = np.tile(range(4), 4), np.repeat(range(8), 2)
    (data,) = bp.simulate(EACH, condition=condition, run=run, n_channels=5000, seed=0)
    G = bp.crossvalidated_G(data)[0].to_numpy()
    distances = G.diagonal() + G.diagonal()[:, None] - 2 * G
    assert_allclose(distances, np.where(PAIRS, 2 - 2 * np.eye(4), np.nan), atol=0.15)
    assert np.isfinite(bp.crossvalidated_G(data, run_effect="random")).all()
    with pytest.raises(ValueError, match="measures no difference"):
        bp.crossvalidated_G(bp.Dataset(data.Y, **DESIGN, nuisance=condition[:, None] ** 2))


@pytest.mark.parametrize("factor", [10, 0.1, np.array([1, 10])])
def test_isfc_warns_of_a_subject_in_other_units(factor):
    rng = np.random.default_rng(0)
    data = rng.normal(rng.normal(size=(300, 1)), size=(6, 300, 2))
    data[3] *= factor
    with pytest.warns(UserWarning, match="subject 3.*standardize=True"):
        bp.matnormal.isfc(data)
    assert_allclose(bp.matnormal.isfc(data, standardize=True).isfc, 0.5, atol=0.06)


@pytest.mark.parametrize("fit", [bp.fit, bp.rsa.fit])
@pytest.mark.parametrize(
    ("third", "named"),
    [(PAIRS, "'a', 'c'"), (3 * PAIRS + 1, "'a', 'c'"), (PAIRS + ALTERNATE, "'a', 'b', 'c'")],
)
def test_components_that_cannot_be_told_apart_get_a_warning(fit, third, named):
    data = bp.simulate(bp.Fixed("m", PAIRS + ALTERNATE), seed=0, **DESIGN)
    components = {"a": PAIRS, "b": ALTERNATE, "c": third}
    with pytest.warns(UserWarning, match=f"components {named} cannot be told apart"):
        fit(data, bp.Component("m", components))
    fit(data, bp.Component("m", components, hold={"c": 0}))


def test_a_family_warns_of_twins_but_not_of_a_factorial_design_beside_the_identity():
    data = bp.simulate(EACH, seed=0, **DESIGN)
    effects = bp.factorial({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]})
    bp.fit(data, bp.Family(effects, base={"each": np.eye(4)}))
    with pytest.warns(UserWarning, match="'a', 'c' cannot be told apart") as raised:
        bp.fit(data, bp.Family({"a": PAIRS, "b": ALTERNATE, "c": PAIRS}, base={"each": np.eye(4)}))
    assert len(raised) == 1
