"""Plans against brute force, and people who differ in geometry."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bayespcm as bp
from bayespcm.cli.app import app
from bayespcm.data.study import Study
from bayespcm.populations.forecast import Forecast
from bayespcm.populations.questions import Questions
from tests import samples

MODEL = bp.Component("m", {"line": samples.LINE, "each": np.eye(4)})
WEIGHTS = {"line": 0.12, "each": 0.05}


def study(people, runs, seed=0, model=MODEL, weights=WEIGHTS, **options):
    design = {"condition": np.tile(range(4), runs), "run": np.repeat(range(runs), 4)}
    return bp.simulate(model, weights, **design, n_subjects=people, seed=seed, **options)


def test_spread_keeps_the_mean_and_gives_the_logs_that_deviation():
    data = study(500, 3, spread={"line": 0.6}, exact=True, noise=0, n_channels=8)
    weights = bp.population(data, MODEL).weights["m"]
    assert_allclose(weights["each"], 0.05)
    assert_allclose([weights["line"].mean(), np.log(weights["line"]).std()], [0.12, 0.6], rtol=0.1)
    assert np.array_equal(study(2, 2, spread=0)[1].Y, study(2, 2)[1].Y)


@pytest.mark.parametrize("runs", [3, 12])
def test_the_error_of_other_numbers_of_runs_is_predicted(runs):
    asked = Questions(Study.of(study(60, 6)), MODEL, None, None, 0.95, "fixed", 0)
    first, second = (root @ root.T for root in Forecast(asked, asked.measured(), 2)._parts)
    predicted = (first / runs + second / runs / (runs - 1)).diagonal()[1:]
    moments = Questions(
        Study.of(study(600, runs, 1, exact=True)), MODEL, None, None, 0.95, "fixed", 0
    ).moments
    seen = (
        asked.regressors["m"].weights(moments).values[:, 0].var(axis=0) / moments.total.mean() ** 2
    )
    assert_allclose(predicted, seen, rtol=0.2)


def test_a_guess_and_large_pilots_promise_what_brute_force_finds():
    words = [
        bp.population(study(10, 8, seed, spread=0.7), MODEL).verdicts["verdict"].to_numpy()
        for seed in range(150)
    ]
    found = (np.array(words) == "present").mean(axis=0)
    assert ((found > 0.15) & (found < 0.85)).any()
    guess = bp.plan(None, MODEL, weights=WEIGHTS, spread=0.7, n_people=10, n_runs=8)
    pilots = [study(200, 4, 1000 + k, spread=0.7) for k in range(8)]
    piloted = sum(bp.plan(each, MODEL, n_people=10, n_runs=8).power for each in pilots) / 8
    for power in (guess.power, piloted):
        assert_allclose(power["present"], found, atol=0.15)
        assert_allclose(power.sum(axis=1), 1)


def test_a_plan_does_not_depend_on_units_and_tells_models_apart():
    pilot, models = study(10, 6, weights=[0.6, 0.1]), [MODEL, bp.Fixed("null", np.eye(4))]
    labels = {"condition": np.tile(range(4), 6), "run": np.repeat(range(6), 4)}
    plan, scaled = (
        bp.plan([bp.Dataset(k * d.Y, **labels) for d in pilot], models, n_people=[6, 12])
        for k in (1, 1e-6)
    )
    assert_allclose(plan.power, scaled.power, atol=0.02)
    assert plan.power.index.names == ["model", "component", "n_people", "n_runs"]
    assert np.diag(plan.confusion.xs((12, 6), level=["n_people", "n_runs"])).min() > 0.9
    assert "6 runs each" in plan.sentence("null", "null") in str(plan)
    assert plan.sentence("m", "each", power=1.1).startswith("No design")
    assert len(bp.plot.power(plan).lines) == 2 + 1


def test_a_correlation_is_planned():
    model = bp.Correlation("c", 2, common=False)
    weights = dict(zip(model.parameters, [0.5, 0.5, -0.6], strict=True))
    plan = bp.plan(study(12, 8, model=model, weights=weights), model, n_people=12)
    assert plan.power.loc[("c", "r"), "negative"].item() > 0.8
    assert plan.power.loc[("c", "r<1"), "present"].item() > 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pilot": None}, "guess as `weights`"),
        ({"pilot": None, "weights": WEIGHTS}, "numbers of runs"),
        ({"pilot": study(2, 4)}, "cannot show how people differ"),
        ({"n_people": [1, 5]}, "from 2 up"),
        ({"weights": WEIGHTS, "spread": -1}, "from 0 up"),
        ({"weights": WEIGHTS, "spread": {"x": 1}}, "spread names 'x'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        bp.plan(**{"pilot": study(4, 4), "models": MODEL, "n_people": 8} | options)


@pytest.mark.parametrize("guess", [False, True])
def test_the_command_gives_the_library_s_numbers(guess, tmp_path):
    np.save(tmp_path / "line.npy", samples.LINE)
    labels = pd.DataFrame({"condition": np.tile(range(4), 4), "run": np.repeat(range(4), 4)})
    pilot, model = study(6, 4), bp.Component("line", {"line": samples.LINE})
    rows = [labels.assign(subject=k).join(pd.DataFrame(d.Y)) for k, d in enumerate(pilot)]
    pd.concat(rows).to_csv(tmp_path / "pilot.csv", index=False)
    own = ["--weight", "line=0.1"] if guess else [str(tmp_path / "pilot.csv")]
    shared = ["--model", f"line={tmp_path / 'line.npy'}", "--people", "8,16", "--runs", "4"]
    result = CliRunner().invoke(app, ["plan", *own, *shared, "--out", str(tmp_path / "out")])
    assert result.exit_code == 0, result.output
    given = {"pilot": None, "weights": [0.1]} if guess else {"pilot": pilot}
    expected = bp.plan(**given, models=model, n_people=[8, 16], n_runs=4).power["present"]
    assert_allclose(pd.read_csv(tmp_path / "out/power.csv")["present"], expected, atol=0.01)
    assert "is judged present" in (tmp_path / "out/report.html").read_text()
