"""A real scheduler and worker processes, on loopback."""

import socket
import subprocess
import sys

import pytest
import xarray as xr
from made_up import make_cube, make_result

from pyro_idnet.errors import InputError
from pyro_idnet.output import write_results
from pyro_idnet.output.workers import cluster_workers

distributed = pytest.importorskip("distributed", reason="needs the cluster extra")


@pytest.fixture
def scheduler():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=0, processes=False, **options) as cluster:
        yield cluster


def test_a_killed_worker_changes_nothing(tmp_path, scheduler):
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
    command += ["--host=127.0.0.1", "--nthreads=1", "--no-nanny", "--no-dashboard"]
    processes = [subprocess.Popen(command, cwd=tmp_path) for _ in range(2)]
    cube, spectra = make_cube((30, 9))
    write_results(tmp_path / "local", make_result(cube, spectra), cube)
    done = []

    def kill_one_midway(pixels):
        done.append(pixels)
        if len(done) == 4:
            processes[0].kill()

    try:
        scheduler.wait_for_workers(2, timeout=120)
        with cluster_workers(scheduler.scheduler_address) as workers:
            lazy = cube.chunk(y=2)
            result = make_result(lazy, spectra)
            write_results(tmp_path, result, lazy, workers=workers, on_pixels=kill_one_midway)
            assert workers.threads() == 1
    finally:
        for process in processes:
            process.kill()
            process.wait()
    local = xr.load_dataset(tmp_path / "local" / "result.nc")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "result.nc"), local, atol=1e-6)


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("pyro_idnet.output.workers.CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:  # bound but not listening, so nobody else can answer there
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match=f"scheduler at {address}"), cluster_workers(address):
            pass


def test_a_scheduler_that_goes_away_is_named(tmp_path, scheduler):
    scheduler.scale(1)
    cube, spectra = make_cube()
    cube = cube.chunk(y=1)
    with (
        pytest.raises(InputError, match="Lost the Dask scheduler"),
        cluster_workers(scheduler.scheduler_address) as workers,
    ):
        result = make_result(cube, spectra)
        write_results(
            tmp_path, result, cube, workers=workers, on_pixels=lambda _: scheduler.close()
        )
    assert not list(tmp_path.iterdir())
