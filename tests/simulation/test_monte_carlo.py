import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from scipy.special import softmax

import hetero
from tests import helpers
from tests.helpers import STOPPED_EARLY, expecting

SMALL = {"consumers": 60, "markets": 15}
METHODS = ["logit", hetero.HeckmanSinger(types=2, starts=2)]
FIXTURE = Path(__file__).parent / "run_format_1"


def small(methods=METHODS, **options):
    return hetero.montecarlo(4, methods, **{"replications": 4, "workers": 1} | SMALL | options)


def assert_same(result, other):
    timing = ["seconds", "compile_seconds", "peak_bytes"]
    pd.testing.assert_frame_equal(*(run.replications.drop(columns=timing) for run in (result, other)), check_exact=True)
    pd.testing.assert_frame_equal(result.table, other.table, check_exact=True)


def test_the_table_equals_fits_made_one_by_one():
    result = small()
    price_errors, taste_errors, covered = [], [], []
    for seed in result.replications["seed"].unique():
        simulation = hetero.simulate(4, seed=seed, **SMALL)
        fit = METHODS[1].fit(simulation.model, simulation.panel)
        price = fit.coefficients.loc["price"]
        price_errors.append(price["estimate"] + 2)
        covered.append(price["lower"] <= -2 <= price["upper"])
        taste_errors += list(fit.tastes["x1"] - simulation.tastes["x1"])
    assert len(set(price_errors)) == 4
    row = result.table.loc["price", "hs"]
    assert row[["mean_bias", "coverage"]].tolist() == pytest.approx([np.mean(price_errors), np.mean(covered)])
    assert row["mean_bias_se"] == pytest.approx(pd.Series(price_errors).sem())
    assert result.table.loc[("first taste", "hs"), "mse"] == pytest.approx(np.mean(np.square(taste_errors)))
    assert result.table.loc["first taste", "mse"].idxmin() == "oracle"
    assert (result.runs[["median_seconds", "peak_megabytes"]] > 0).all(axis=None)


def test_the_oracle_is_bayes_rule_with_the_true_shares():
    settings = {"consumers": 25, "markets": 3}
    row = hetero.montecarlo(1, "logit", replications=1, **settings).replications.iloc[-1]
    simulation = hetero.simulate(1, seed=row["seed"], **settings)
    types = np.array([[2, 0, -2], [0, 0, -2], [2, -2, -2], [0, -2, -2]])
    logs = helpers.consumer_log_likelihoods(simulation.panel, ["x1", "x2", "price"], lambda _: types)
    expected = softmax(logs + np.log([0.2, 0.3, 0.4, 0.1]), axis=1) @ types[:, 0] - simulation.tastes["x1"]
    np.testing.assert_allclose(row["taste_errors"], expected, atol=2e-3)


@pytest.mark.slow  # quick tests compare bootstraps across workers and on a cluster
def test_one_worker_two_workers_and_dask_agree():
    alone = small()
    assert_same(alone, small(workers=2))
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert_same(alone, small(workers=None, scheduler=cluster.scheduler_address))
        assert cluster.scheduler.n_tasks == 4


@pytest.mark.skipif(os.name != "posix", reason="kills a process group")
@pytest.mark.slow  # quick tests resume runs that ended in order
def test_a_killed_run_resumes_with_nothing_lost_or_repeated(tmp_path, run):
    arguments = shlex.split("montecarlo 4 --consumers 60 --markets 15 --methods logit,hs --replications 16")
    arguments += ["--set", "hs.types=2", "--set", "hs.starts=2", "--out"]
    command = [sys.executable, "-m", "hetero", *arguments, tmp_path, "--workers", "2"]
    with subprocess.Popen(command, start_new_session=True) as process:
        while len(list(tmp_path.glob("*.parquet"))) < 3 and process.poll() is None:
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGKILL)
    survivors = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.parquet")}
    assert 3 <= len(survivors) < 16
    assert run(*arguments, tmp_path, "--workers", "1")[0] == 0
    assert {path: path.stat().st_mtime_ns for path in survivors} == survivors
    assert_same(hetero.MonteCarlo.load(tmp_path), small(replications=16))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"markets": 16}, "'truth markets'"),
        ({"seed": 1}, "'seed'"),
        ({"methods": ["logit", hetero.HeckmanSinger(types=3, starts=2)]}, "'methods hs types'"),
        ({"methods": ["logit"]}, "'methods hs'"),
    ],
)
def test_a_folder_with_another_design_is_refused(tmp_path, change, message):
    small(out=tmp_path, replications=1)
    with pytest.raises(hetero.DataError, match=f"differs in {message}"):
        small(out=tmp_path, **change)
    assert len(list(tmp_path.glob("*.parquet"))) == 1


def test_foreign_damaged_and_newer_folders(tmp_path):
    small(out=tmp_path, replications=2)
    stored = tmp_path / "replication-00001.parquet"
    stored.write_bytes(stored.read_bytes()[:-50])
    with pytest.raises(hetero.DataError, match="00001.parquet is damaged"):
        small(out=tmp_path)
    manifest = tmp_path / "design.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 4}))
    with pytest.raises(hetero.DataError, match="Upgrade hetero"):
        hetero.MonteCarlo.load(tmp_path)
    manifest.unlink()
    with pytest.raises(hetero.DataError, match="no Monte Carlo run"):
        small(out=tmp_path)


def test_a_run_in_format_1_opens_and_continues(tmp_path):
    stored = hetero.MonteCarlo.load(FIXTURE)
    expected = pd.read_csv(FIXTURE / "table.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(stored.table[expected.columns], expected, check_dtype=False)
    shutil.copytree(FIXTURE, tmp_path / "run")
    longer = hetero.montecarlo(4, "logit", replications=3, consumers=20, markets=10, out=tmp_path / "run")
    pd.testing.assert_frame_equal(longer.replications[:4], stored.replications)
    assert longer.table["replications"].eq(3).all()


class Guess:
    """An estimator that is not ours, with state of its own. It fails when the first price is high."""

    def __init__(self):
        self.calls = 0

    def fit(self, model, panel):
        self.calls += 1
        if panel.products["price"].iloc[0] > 1:
            raise ZeroDivisionError("too dear")
        guess = pd.Series({"x1": 1.0, "x2": -1.0, "price": -2.0 - 0.25 * self.calls})
        tastes = pd.DataFrame(guess.to_dict(), index=panel.consumers["consumer"])
        return SimpleNamespace(coefficients=guess.to_frame("estimate").assign(std_error=0.1), tastes=tastes)


def test_a_users_estimator_and_its_failures():
    methods = {"mine": Guess(), "early": hetero.Logit(max_iterations=1)}
    with pytest.warns(hetero.HeteroWarning) as caught:
        result = hetero.montecarlo(4, methods, replications=12, workers=1, **SMALL)
    seeds = result.replications["seed"].unique()
    dear = sum(hetero.simulate(4, seed=seed, **SMALL).panel.products["price"].iloc[0] > 1 for seed in seeds)
    assert 0 < dear < 12
    assert result.runs[["failed", "not_converged"]].to_numpy().tolist() == [[dear, 0], [0, 12]]
    assert result.table.loc[("price", "mine"), ["mean_bias", "coverage", "replications"]].tolist() == [
        -0.25,
        0,
        12 - dear,
    ]
    assert result.table.loc[("price", "early"), "replications"] == 0
    assert f"mine: {dear} of 12 replications failed" in str(caught[0].message)
    assert "too dear" in repr(result) and "did not converge" in repr(result)


@pytest.mark.parametrize(("lower", "upper", "coverage"), [(-2.1, -1.4, 1), (-1.6, -0.5, 0)])
def test_coverage_reads_both_ends_of_a_skewed_interval(lower, upper, coverage):
    def fit(model, panel):
        own = hetero.Logit().fit(model, panel)
        return SimpleNamespace(
            coefficients=own.coefficients.assign(estimate=-1.5, lower=lower, upper=upper), tastes=own.tastes
        )

    result = small({"mine": SimpleNamespace(fit=fit)})  # the true price coefficient is -2
    assert result.table.loc[("price", "mine"), "coverage"] == coverage


@pytest.mark.slow
def test_a_fit_as_the_truth():
    estimator = hetero.HeckmanSinger(types=2, starts=1)
    fit = estimator.fit(hetero.Model("price + size + tuna", "size", price="price"), helpers.market_panel(consumers=200))
    table = hetero.montecarlo(fit, ["logit", estimator], replications=20, workers=1).table
    assert list(table.index.unique("quantity")) == ["price", "first taste", "mean first taste"]
    for quantity in ("price", "mean first taste"):
        assert abs(table.loc[(quantity, "hs"), "mean_bias"]) < 3 * table.loc[(quantity, "hs"), "mean_bias_se"]
    assert table.loc["first taste", "mse"].sort_values().index.tolist() == ["oracle", "hs", "logit"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": hetero.CSS(groups=61)}, "css: groups=61"),
        ({"market": 3}, "Did you mean 'markets'"),
        ({"replications": 0}, "replications must be"),
        ({"methods": {"oracle": "logit"}}, "is taken"),
        ({"scheduler": "tcp://127.0.0.1:1"}, "not both"),
    ],
)
def test_faults_stop_the_run_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(hetero.ModelError, match=message):
        small(out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_worker_that_dies_gives_a_message():
    class Dies:
        def fit(self, model, panel):
            os._exit(1)

    with pytest.raises(ChildProcessError, match="fewer workers"):
        small([Dies()], workers=2)


def estimate(model, panel, max_iterations):
    fit = hetero.Logit(max_iterations=max_iterations).fit(model, panel)
    return SimpleNamespace(coefficients=fit.coefficients, tastes=fit.tastes)


def wrapper(max_iterations):
    return {"mine": SimpleNamespace(fit=partial(estimate, max_iterations=max_iterations))}


@expecting("replications did not converge")
def test_a_wrapper_is_known_by_its_settings_and_cannot_hide_a_failure_to_converge(tmp_path):
    assert small(wrapper(1), out=tmp_path).runs.loc["mine", "not_converged"] == 4
    assert small(wrapper(1), out=tmp_path, replications=5).runs.loc["mine", "not_converged"] == 5
    with pytest.raises(hetero.DataError, match="differs in 'methods mine"):
        small(wrapper(50), out=tmp_path)


def test_running_out_of_memory_is_not_stored_as_a_result(tmp_path):
    class Greedy:
        def fit(self, model, panel):
            raise MemoryError

    with pytest.raises(MemoryError):
        small([Greedy()], out=tmp_path)
    assert not list(tmp_path.glob("*.parquet"))


def test_a_replication_from_another_run_is_refused(tmp_path):
    for seed in (0, 1):
        small("logit", out=tmp_path / str(seed), seed=seed, replications=1)
    shutil.copy(tmp_path / "1" / "replication-00000.parquet", tmp_path / "0")
    with pytest.raises(hetero.DataError, match="from another run"):
        hetero.MonteCarlo.load(tmp_path / "0")


@expecting(STOPPED_EARLY)
def test_a_doubtful_truth_stays_marked(tmp_path):
    fit = hetero.Logit(max_iterations=1).fit(helpers.MODEL, helpers.market_panel())
    hetero.montecarlo(fit, "logit", replications=1, out=tmp_path)
    assert "serves as the truth: The search stopped" in repr(hetero.MonteCarlo.load(tmp_path))


@expecting("The first: The price coefficient")
@pytest.mark.slow
def test_a_wrong_signed_price_coefficient_counts_everywhere_but_in_welfare():
    result = small("logit", replications=12, price_coefficient=-0.01, consumers=30, markets=2, products=2)
    errors = result.replications.query("method == 'logit'")["price_error"]
    counts = result.table.xs("logit", level="method")["replications"]
    assert 0 < counts["welfare"] == (errors < 0.01).sum() < counts["price"] == 12
