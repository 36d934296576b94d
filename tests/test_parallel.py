"""Results depend on the seed alone: on threads, and on a Dask cluster on loopback."""

import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc

import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import msengine as ms
from msengine.cli import app
from support import endpoints_spec, illness_death, trial_spec

SPEC = trial_spec(
    analyses={"PFS": {"events": [100, 200]}, "OS": {"events": 200, "test": "maxcombo"}},
    replicates=2500,
)


def test_threads_change_nothing():
    one = ms.simulate(SPEC, workers=1).replicates
    assert one.identical(ms.simulate(SPEC, workers=2).replicates)
    assert not one.equals(ms.simulate(SPEC, seed=2).replicates)


def test_dask_changes_nothing_even_when_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    # These come first so that the workers find the kernels compiled.
    power = ms.simulate(SPEC).power
    fit = ms.fit(endpoints_spec({"estimator": "weibull", "formula": "x"}), illness_death(100, 1))
    interval = fit.bootstrap(9).interval("survival", [1])
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": tmp_path,
        "silence_logs": 60,
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        (tmp_path / "trial.yaml").write_text(yaml.safe_dump(SPEC, sort_keys=False))
        arguments = [
            "simulate",
            tmp_path / "trial.yaml",
            "--out",
            tmp_path,
            "--scheduler",
            cluster.scheduler_address,
        ]
        assert (
            CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).exit_code
            == 0
        )
        assert_allclose(pd.read_csv(tmp_path / "power.csv")["estimate"], power)

        assert fit.bootstrap(9, executor=client).interval("survival", [1]).identical(interval)

        (victim, pid), killed_while_busy = next(iter(client.run(os.getpid).items())), []

        def kill_once_busy():
            for _ in range(3000):
                if (
                    len(cluster.scheduler.tasks) > 10
                    and cluster.scheduler.workers[victim].processing
                ):
                    os.kill(pid, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
                    killed_while_busy.append(True)
                    return
                time.sleep(0.01)

        killer = threading.Thread(target=kill_once_busy)
        killer.start()
        on_dask = ms.simulate(SPEC, 30_000, executor=client.get_executor())
        killer.join()
    assert killed_while_busy
    assert on_dask.replicates.identical(ms.simulate(SPEC, 30_000).replicates)


def test_memory_does_not_grow_with_patients_times_replicates():
    spec, peaks = trial_spec(size=5000), []
    ms.simulate(spec, 1)
    for replicates in (100, 2000):
        tracemalloc.start()
        ms.simulate(spec, replicates, workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.skipif(os.name == "nt", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_ctrl_c_stops_without_writing(tmp_path):
    (tmp_path / "trial.yaml").write_text(
        yaml.safe_dump(trial_spec(size=20_000, replicates=1_000_000))
    )
    screen, terminal = os.openpty()
    command = [sys.executable, "-m", "msengine", "simulate", "trial.yaml"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "TTY_INTERACTIVE": "1"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        try:
            shown = b""
            while b"Trials" not in shown:
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            assert process.wait(120) == 130  # the whole run would take an hour
        finally:
            process.kill()
            os.close(screen)
    assert not (tmp_path / "results").exists()
