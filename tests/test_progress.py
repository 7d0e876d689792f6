from bayespcm.support import progress


def test_bars_appear_only_for_long_watched_work_and_may_nest(monkeypatch, capsys):
    def work():
        outer = progress.with_progress("ab", "Outer")
        return [a + b for a in outer for b in progress.with_progress("xy", "Inner")]

    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    assert work() == ["ax", "ay", "bx", "by"]
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_PATIENCE", -1)
    assert work() == ["ax", "ay", "bx", "by"]
    assert "Outer" in capsys.readouterr().err
