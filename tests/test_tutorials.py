"""The illustrated pages: their scripts run, find the truth, and say what the pages show."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from tests.samples import with_data_marks
from tests.test_manual import NUMBER, ROOT, assert_prints

redraw = runpy.run_path(str(ROOT / "docs/tools/redraw.py"))
OUTPUT = re.compile(r"^```text\n(.*?)^```", re.MULTILINE | re.DOTALL)


def covers(row, truth):
    return row["eti95_lower"] <= truth <= row["eti95_upper"]


def concepts(crossed, plain, **_):
    assert np.abs(crossed).max() < 0.1 < 0.4 < plain[0, 1]


def fingers(found, posterior, **_):
    """As published, usage explains more than muscle."""
    assert found.differences.loc[("usage", "muscle"), "eti95_lower"] > 0
    assert posterior["posterior"]["share"].sel(component="usage").mean() > 0.5


def groups(found, **_):
    for (_, row), truth in zip(found.components.iterrows(), [0.225, 0.1, 0], strict=True):
        assert covers(row, truth)
    for (_, row), truth in zip(found.effects.iterrows(), [-0.15, 0, 0], strict=True):
        assert covers(row, truth)


def raw_runs(response, decoding, **_):
    assert -9 < response.shift < -4
    assert decoding.score > 0.85
    assert decoding.null_scores.mean() == pytest.approx(1 / 8, abs=0.015)


def time_course(found, **_):
    onsets = found.onsets.loc["full"]
    assert covers(onsets.loc["side"], 0.08)
    assert covers(onsets.loc["category"], 0.16)
    assert np.isnan(onsets.loc["category:side", "first_significant"])


def own_model(table, ranking, **_):
    assert covers(table.loc["slope"], 1)
    assert ranking["weight"]["changes with practice"] > 0.8


def layers(words, r2, ceiling, **_):
    assert list(words) == ["absent", "present", "present", "absent", "present"]
    assert 0.6 * ceiling < r2 < ceiling


def regions(found, trials, **_):
    assert covers(found.geometry.loc["full", "category", "FFA", "OFA"], 0)
    assert covers(found.geometry.loc["full", "category", "FFA", "V1"], 3 / 4 - 1 / 7)
    for name, truth in {"OFA": 0, "FFA": -0.2}.items():
        assert covers(trials[name].effects.loc["full", "category", "rt"], truth)


def brain_map(group, mask, **_):
    places = group.centres @ mask.affine[:3, :3].T + mask.affine[:3, 3]
    for component, centre in [("category", [40, -55, -16]), ("each", [-8, -88, 0])]:
        found = group.components["p_tfce"]["category", component] < 0.05
        assert found.sum() > 10
        assert np.linalg.norm(places[found] - centre, axis=1).max() < 16 + 12


CHECKS = {each.__name__: each for each in (concepts, fingers, groups, raw_runs, time_course)}
CHECKS |= {"map": brain_map, "own_model": own_model, "layers": layers, "regions": regions}


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize("script", with_data_marks(redraw["SCRIPTS"], "fetch_example"))
def test_a_script_finds_the_truth_and_its_page_is_current(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CHECKS[script.stem](**redraw["run"](script, tmp_path))
    name = f"{script.stem}.md"
    new, page = (tmp_path / name).read_text(), script.with_name(name).read_text()
    assert OUTPUT.sub("", new) == OUTPUT.sub("", page), "Run `make pictures`."
    for printed, shown in zip(OUTPUT.findall(new), OUTPUT.findall(page), strict=True):
        assert_prints(printed, shown)
    paragraph = " ".join(re.findall(r"^> (.*)", page, re.MULTILINE))
    assert set(NUMBER.findall(paragraph)) <= set(NUMBER.findall(page.partition("\n> ")[0]))


def test_troubleshooting_quotes_messages_that_exist():
    source = " ".join(path.read_text() for path in Path(ROOT, "bayespcm").rglob("*.py"))
    source = re.sub(r'"\n\s*f?"', "", source)
    page = (ROOT / "docs/troubleshooting.md").read_text()
    quotes = re.findall(r'^\| "(.*?)" \|', page, re.MULTILINE)
    assert len(quotes) > 20
    assert [quote for quote in quotes if quote not in source] == []
