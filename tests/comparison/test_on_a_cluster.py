from pathlib import Path

import pandas as pd
import pytest
from distributed import LocalCluster

import hetero


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as running:
        yield running


@pytest.fixture(scope="module")
def simulation():
    return hetero.simulate(1, consumers=60, markets=10, seed=0)


@pytest.mark.slow
def test_the_bootstrap_gives_the_same_errors(cluster, simulation):
    fit, before = hetero.Logit().fit(simulation.model, simulation.panel), cluster.scheduler.n_tasks
    remote = hetero.bootstrap(fit, replications=10, scheduler=cluster.scheduler_address)
    pd.testing.assert_frame_equal(remote.coefficients, hetero.bootstrap(fit, replications=10, workers=1).coefficients)
    assert cluster.scheduler.n_tasks - before == 10
    with pytest.raises(hetero.ModelError, match="not both"):
        hetero.bootstrap(fit, workers=1, scheduler=cluster.scheduler_address)


@pytest.mark.slow
def test_cross_validation_gives_the_same_scores(cluster, simulation):
    methods, before = ["logit", hetero.HeckmanSinger(types=2, starts=1)], cluster.scheduler.n_tasks
    local, remote = (
        hetero.compare(simulation.model, simulation.panel, methods, folds=2, scheduler=own).table
        for own in (None, cluster.scheduler_address)
    )
    pd.testing.assert_frame_equal(remote.drop(columns="seconds"), local.drop(columns="seconds"))
    assert cluster.scheduler.n_tasks - before == 8


@pytest.mark.slow
def test_commands_take_the_flag_and_pass_over_a_studys_scheduler(cluster, run, without_drawing):
    before, address = cluster.scheduler.n_tasks, cluster.scheduler_address
    Path("study.toml").write_text(f'scheduler = "{address}"\nmethods = ["logit"]')
    assert run("compare", "study.toml")[0] == run("fit", "study.toml")[0] == 0
    assert cluster.scheduler.n_tasks == before
    assert run("compare", "study.toml", "--scheduler", address, "--no-report")[0] == 0
    assert run("fit", "--bootstrap", 10, "--scheduler", address)[0] == 0
    assert cluster.scheduler.n_tasks - before == 11
    assert "fits of --bootstrap" in run("fit", "--scheduler", address)[2]
