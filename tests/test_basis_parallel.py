"""Selection gives one result, wherever its blocks of subjects run."""

import os
import signal

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import quantletqfr as qfr
from quantletqfr.basis import cross_validation

OPTIONS = {"shapes": [0.1, 0.3, 0.6, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89], "concordance": 0.99}


@pytest.fixture(scope="module")
def samples():
    return qfr.Samples.from_arrays(np.random.default_rng(0).gamma(2, size=(270, 300)))


@pytest.fixture(scope="module")
def alone(samples):
    return qfr.Quantlets(**OPTIONS).fit(samples)


def assert_same(basis, expected):
    pd.testing.assert_frame_equal(basis.selection_counts_, expected.selection_counts_)
    np.testing.assert_array_equal(basis.functions_, expected.functions_)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_any_number_of_jobs(samples, alone, backend):
    with joblib.parallel_config(backend=backend):
        assert_same(qfr.Quantlets(n_jobs=2, **OPTIONS).fit(samples), alone)


def test_lassos_use_one_thread_and_give_the_limit_back(samples, monkeypatch):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, start = set(), cross_validation.start_lasso
    monkeypatch.setattr(
        cross_validation, "start_lasso", lambda *args: seen.update(blas_threads()) or start(*args)
    )
    with threadpool_limits(2), joblib.parallel_config(backend="threading"):
        before = blas_threads()
        qfr.Quantlets(n_jobs=2, **OPTIONS).fit(samples)
        assert seen == {1} and blas_threads() == before


def test_an_interrupt_stops_the_work_and_leaves_no_half_fitted_basis(samples, monkeypatch):
    started = []
    monkeypatch.setattr(
        cross_validation, "start_lasso", lambda *_: started.append(1) or signal.raise_signal(signal.SIGINT)
    )
    basis, previous = qfr.Quantlets(**OPTIONS), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            basis.fit(samples)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(started) == 1 and not hasattr(basis, "n_basis_")


def test_a_dask_cluster_even_when_a_worker_is_lost(samples, alone, tmp_path):
    distributed = pytest.importorskip("distributed")

    class DiesAtWork(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and self.name_of_worker == 0 and not (tmp_path / "lost").exists():
                (tmp_path / "lost").touch()
                os._exit(1)

        def setup(self, worker):
            self.name_of_worker = worker.name

    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert_same(qfr.Quantlets(**OPTIONS).fit(samples), alone)
        client.register_plugin(DiesAtWork())
        assert_same(qfr.Quantlets(**OPTIONS).fit(samples), alone)
    assert (tmp_path / "lost").exists()
