from bayespcm.support import workers


def test_bars_appear_only_for_long_watched_work_and_may_nest(monkeypatch, capsys):
    def work():
        outer = workers.with_progress("ab", "Outer")
        return [a + b for a in outer for b in workers.with_progress("xy", "Inner")]

    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(workers, "is_watched", lambda: True)
    assert work() == ["ax", "ay", "bx", "by"]
    assert not capsys.readouterr().err
    monkeypatch.setattr(workers, "_PATIENCE", -1)
    assert work() == ["ax", "ay", "bx", "by"]
    assert "Outer" in capsys.readouterr().err
