"""A real Dask scheduler on loopback, with two worker processes."""

import subprocess
import sys
import time

import pytest

from rtdsl.output.progress import ProgressLine

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and its workers."""
    settings = {"n_workers": 0, "host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**settings) as local:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, "--host", "127.0.0.1"]
        command += ["--no-nanny", "--no-dashboard", "--nthreads", "1", "--local-directory", str(tmp_path / "dask")]
        workers = [subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            deadline = time.monotonic() + 120
            while len(local.scheduler.workers) < 2 and time.monotonic() < deadline:
                time.sleep(0.1)
            assert len(local.scheduler.workers) == 2
            yield local.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_cluster_gives_the_local_table_even_if_a_worker_is_killed(chase, cluster, tmp_path, monkeypatch):
    address, workers = cluster
    dates = {"meeting": "2030-01-03 to 2030-01-31 in 8"}
    assert set(chase.sweep(dates, out=tmp_path / "local.csv", jobs=1).status) == {"converged"}

    monkeypatch.setattr(ProgressLine, "points", lambda _, done, total: done == 3 and workers[0].kill())
    chase.sweep(dates, out=tmp_path / "cluster.csv", scheduler=address)
    assert workers[0].wait(10) != 0
    assert (tmp_path / "cluster.csv").read_bytes() == (tmp_path / "local.csv").read_bytes()
