import runpy
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

# rsa_reference.py needs rsatoolbox, and writes the numbers that tests/rsa checks against.
SCRIPTS = sorted({*Path(__file__).parents[1].glob("case_studies/*.py")})
SCRIPTS = [script for script in SCRIPTS if script.stem != "rsa_reference"]


# Short chains may not mix, and say so.
@pytest.mark.filterwarnings("ignore::bayespcm.ConvergenceWarning")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_quick_mode_runs(script, real_data, tmp_path, monkeypatch, capsys):
    if "BAYESPCM_DATA" in script.read_text():
        real_data("pcm")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    pyplot.switch_backend("agg")
    runpy.run_path(str(script), run_name="__main__")
    pyplot.close("all")
    assert any(character.isdigit() for character in capsys.readouterr().out)
