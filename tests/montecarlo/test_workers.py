"""Local processes, and a real Dask scheduler with two worker processes on loopback."""

import hashlib
import json
import os
import socket
import subprocess
import sys
import time
from dataclasses import asdict

import pytest

from rtdsl import workers as module
from rtdsl.montecarlo import batches as campaign
from rtdsl.montecarlo import monte_carlo
from rtdsl.workers import WorkerError, Workers

MODEL = """state x[2]\ncontrol u\nnoise w = white(0.1)\nnoise e = gates(u, magnitude = 10%)
dynamics { x' = [x[1], u + e + w - sin(x[0])] }
timeline { event start at 0; phase run in 8 segments; event finish at 4 }
always { measure x[0] sigma 0.1; prob(x[0] <= 1) >= 99%; std(x) <= 1 }
minimize quantile(99%, integral(abs(u)))
"""
SAMPLES = 13_000


@pytest.fixture(scope="module")
def flown(by_hand):
    """A digest of every bit of a run's result."""
    pair = by_hand(MODEL, control=0.2, gain=-0.3)

    def digest(**how):
        run = asdict(monte_carlo(*pair, samples=SAMPLES, seed=3, **how))
        return hashlib.sha256(json.dumps(run, default=lambda array: array.tolist()).encode()).hexdigest()

    return digest


def test_local_processes_give_the_result_of_one(flown, monkeypatch):
    monkeypatch.setattr(campaign, "WORTH_SHARING", 0)
    with Workers(2) as workers:
        assert flown(workers=workers) == flown()


def test_a_small_run_starts_no_process(flown, monkeypatch):
    monkeypatch.setattr(module, "_Processes", None)
    assert flown(workers=Workers(2))


def test_answers_keep_their_order_and_errors_arrive():
    with Workers(2) as workers:
        assert list(workers.map(lambda wait: time.sleep(wait) or wait, [0.5, 0, 0.1, 0])) == [0.5, 0, 0.1, 0]
        assert set(workers.map(os.getenv, ["OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"])) == {"1"}
        with pytest.raises(ZeroDivisionError):
            list(workers.map(lambda n: 1 / n, [1, 0, 2]))


def test_only_the_item_that_kills_its_worker_is_lost():
    def fragile(n):
        return os._exit(1) if n == 1 else time.sleep(0.2) or n

    with Workers(2) as workers:
        assert dict(workers.as_completed(fragile, range(4), lambda n: "lost")) == {0: 0, 1: "lost", 2: 2, 3: 3}
        with pytest.raises(WorkerError, match="killed each worker"):
            list(workers.map(fragile, [1]))


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("from rtdsl.workers import Workers\nprint('once', list(Workers(2).map(abs, [-1, -2])))")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120, check=True)
    assert (done.stdout, done.stderr) == ("once [1, 2]\n", "")


def test_missing_dask_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(WorkerError, match=r"rtdsl\[dask\]"):
        list(Workers(scheduler="tcp://127.0.0.1:1").map(abs, [1]))


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(module, "PATIENCE", 0.5)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(WorkerError, match=f"no Dask scheduler answers at {address}"):
            list(Workers(scheduler=address).map(abs, [1]))


@pytest.fixture
def dask(tmp_path):
    """Starts a Dask command on loopback, in a folder of its own."""
    processes = []

    def start(*arguments):
        folder = tmp_path / str(len(processes))
        folder.mkdir()
        command = [sys.executable, "-m", "dask", *arguments, "--host=127.0.0.1", "--no-dashboard"]
        command.append("--dashboard-address=127.0.0.1:0")
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_dask_gives_the_local_result_even_if_a_worker_is_killed(flown, dask, tmp_path, monkeypatch):
    card = tmp_path / "scheduler.json"
    scheduler = dask("scheduler", "--port=0", f"--scheduler-file={card}")
    until(lambda: card.exists() and card.read_text().endswith("}"))
    address = json.loads(card.read_text())["address"]
    with Workers(scheduler=address) as workers:
        with monkeypatch.context() as patch, pytest.raises(WorkerError, match="has no workers"):
            patch.setattr(module, "PATIENCE", 3.0)
            flown(workers=workers)
        victim, _ = (dask("worker", address, "--nthreads=1", "--no-nanny") for _ in range(2))
        until(lambda: workers.count == 2)
        local = flown()
        assert flown(workers=workers) == local
        assert flown(workers=workers, progress=lambda done, total: victim.kill()) == local
        assert workers.count == 1

        monkeypatch.setattr(module, "PATIENCE", 1.0)
        with pytest.raises(WorkerError, match="stopped answering"):
            flown(workers=workers, progress=lambda done, total: scheduler.kill())
