import multiprocessing
import os
import signal

import joblib
import numpy as np
import pandas as pd
import pytest
from joblib.externals.loky import get_reusable_executor

import bayespcm as bp
from bayespcm.brain import searchlight, sweep
from tests.brain.volumes import MODELS, brain, image, search

VALUES = brain(shape=(8, 8, 6))


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(sweep, "_BYTES", 200_000)


@pytest.fixture(scope="module", autouse=True)
def _no_workers_left():
    yield
    get_reusable_executor().shutdown()


def simulate(weight, rng):
    design = {"condition": np.arange(12) % 3, "run": np.arange(12) // 3}
    model = bp.Fixed("m", np.eye(3))
    return bp.fit(bp.simulate(model, [weight], seed=rng, **design), model)


def test_workers_change_nothing():
    pd.testing.assert_frame_equal(
        search(VALUES, n_jobs=2).scores, search(VALUES).scores, check_exact=True
    )
    serial, parallel = (bp.run_each(simulate, [1.0] * 3, seed=1, n_jobs=n) for n in (1, 2))
    assert [f.loglik.iloc[0, 0] for f in serial.values()] == [
        f.loglik.iloc[0, 0] for f in parallel.values()
    ]
    assert len({f.loglik.iloc[0, 0] for f in serial.values()}) == 3
    with pytest.warns(UserWarning, match="dropped 1 of 2 channels"):
        bp.run_each(lambda Y: bp.Dataset(Y, condition=[0, 1]), [[[1, 1], [1, 2]]] * 2, n_jobs=2)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_gives_the_serial_maps_also_if_it_loses_a_worker(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victim, saved, save = min(client.run(os.getpid).values()), [], np.savez

        def save_and_kill(*arguments):
            saved.append(save(*arguments))
            if len(saved) == 3:
                os.kill(victim, signal.SIGKILL)

        monkeypatch.setattr(np, "savez", save_and_kill)
        with joblib.parallel_config(backend="dask"):
            found = search(VALUES, checkpoint=tmp_path)
    assert len(saved) > 20
    pd.testing.assert_frame_equal(found.scores, search(VALUES).scores, check_exact=True)


def die_midway(folder):
    sweep._BYTES, save, saved = 200_000, np.savez, []

    def save_or_die(file, *arrays):
        if len(saved) == 5:
            file.write(b"half")
            os.kill(os.getpid(), signal.SIGKILL)
        saved.append(save(file, *arrays))

    np.savez = save_or_die
    search(VALUES, checkpoint=folder)


def test_a_killed_run_resumes_and_refuses_changed_inputs(tmp_path, monkeypatch):
    process = multiprocessing.get_context("spawn").Process(target=die_midway, args=(tmp_path,))
    process.start()
    process.join(300)
    assert process.exitcode == -signal.SIGKILL
    assert len(list(tmp_path.glob("chunk-*"))) == 5
    expected, calls, score = search(VALUES), [], searchlight.SphereScorer.__call__
    monkeypatch.setattr(
        searchlight.SphereScorer, "__call__", lambda *a: calls.append(1) or score(*a)
    )
    found = search(VALUES, checkpoint=tmp_path)
    assert len(calls) == len(list(tmp_path.glob("chunk-*"))) - 5
    pd.testing.assert_frame_equal(found.scores, expected.scores, check_exact=True)
    changed = VALUES.copy()
    changed[3, 3, 3, 3] += 1e-9
    for what, options in {
        "data": {"values": changed},
        "models": {"models": [*MODELS[:2], bp.Component("both", {"line": np.eye(4)})]},
        "options": {"radius": 4.6},
        "mask or centres": {"centres": image(VALUES[..., 0] > 0)},
    }.items():
        with pytest.raises(ValueError, match=f"Cannot resume.*change in the {what}"):
            search(**{"values": VALUES} | options, checkpoint=tmp_path)


def test_run_each_resumes_and_sees_what_a_function_uses(tmp_path):
    def scaled(factor):
        def task(x):
            if (tmp_path / "stop").exists() and x == 2:
                raise RuntimeError("stopped")
            (tmp_path / f"ran {x}").touch(exist_ok=False)
            return pd.Series([x * factor])

        return task

    (tmp_path / "stop").touch()
    options = {"inputs": {"a": 1, "b": 2}, "checkpoint": tmp_path / "kept"}
    with pytest.raises(RuntimeError, match="input 'b'"):
        bp.run_each(scaled(3), **options)
    (tmp_path / "stop").unlink()
    assert [v.item() for v in bp.run_each(scaled(3), **options).values()] == [3, 6]
    with pytest.raises(ValueError, match="change in the function"):
        bp.run_each(scaled(4), **options)
    with pytest.raises(ValueError, match="holds other files"):
        bp.run_each(scaled(3), [1], checkpoint=tmp_path)
