"""Limits of containers, Slurm and ulimit. The system's files are typed from the kernel's documentation."""

import os
import subprocess
import sys
from functools import partial

import pytest

import hetero
from hetero.compute import allowance, memory, threads
from hetero.runs.runner import Runner
from tests import helpers

GB = 10**9
SLURM = ["SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK"]


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine of 64 cores and 256 GB, with these files and variables."""

    def forget():
        allowance.container_memory.cache_clear()
        allowance.core_quota.cache_clear()

    def describe(facts):
        for name, text in facts.items():
            if name in SLURM:
                monkeypatch.setenv(name, text)
                continue
            path = tmp_path / ("proc/self/cgroup" if name == "own" else f"sys/fs/cgroup/{name}")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}\n")
        forget()

    for name in [*SLURM, "NUMBA_NUM_THREADS"]:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(allowance, "_ROOT", tmp_path)
    monkeypatch.setattr(allowance, "cpu_count", lambda: 64)
    monkeypatch.setattr(memory, "installed_memory", lambda: 256e9)
    yield describe
    forget()


@pytest.mark.parametrize(
    "facts, source",
    [
        ({"own": "0::/", "memory.max": 2 * GB}, "container"),
        ({"own": "0::/job_7/step_0", "job_7/memory.max": 2 * GB, "job_7/step_0/memory.max": "max"}, "container"),
        ({"own": "5:cpu,cpuacct:/\n4:memory:/docker/abc", "memory/memory.limit_in_bytes": 2 * GB}, "container"),
        ({"SLURM_MEM_PER_NODE": "1907"}, "Slurm"),
        ({"SLURM_MEM_PER_CPU": "477", "SLURM_CPUS_ON_NODE": "4"}, "Slurm"),
    ],
)
def test_a_limit_of_two_gigabytes_binds(system, facts, source):
    system(facts)
    assert memory.fits_in_memory(1.4 * GB) and not memory.fits_in_memory(1.6 * GB)
    assert memory.most_processes() in (3, 4)
    with pytest.raises(hetero.ModelError, match=f"three quarters of the 2.0 GB that .*{source}.*fewer draws"):
        hetero.Parametric(draws=2**20).fit(helpers.MODEL, helpers.market_panel())


@pytest.mark.parametrize(
    "facts",
    [
        {},
        {"own": "0::/", "memory.max": "max", "cpu.max": "max 100000", "SLURM_MEM_PER_NODE": "0"},
        {"own": "4:memory:/\n1:cpu:/", "memory/memory.limit_in_bytes": 2**63 - 4096, "cpu/cpu.cfs_quota_us": -1}
        | {"cpu/cpu.cfs_period_us": 100000},
    ],
)
def test_without_limits_the_machine_counts(system, facts):
    system(facts)
    assert memory.memory_limit() == "three quarters of the 256.0 GB that this machine has"
    assert allowance.usable_cores() == 64


@pytest.mark.parametrize(
    "facts",
    [
        {"own": "0::/pod/app", "pod/cpu.max": "250000 100000", "pod/app/cpu.max": "max 100000"},
        {
            "own": "3:cpu,cpuacct:/a",
            "cpu,cpuacct/a/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/a/cpu.cfs_period_us": 100000,
        },
        {"SLURM_CPUS_PER_TASK": "3", "SLURM_CPUS_ON_NODE": "12"},
    ],
)
def test_a_quota_of_three_cores_sets_the_threads_unless_they_are_stated(system, facts, monkeypatch):
    system(facts)
    monkeypatch.setattr(threads.numba.config, "NUMBA_NUM_THREADS", 64)
    assert threads.thread_count() == allowance.usable_cores() == 3
    monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads.numba.config.NUMBA_DEFAULT_NUM_THREADS))
    assert threads.thread_count() == 64


def test_a_later_limit_on_workers_counts(monkeypatch):
    allowance.usable_cores()
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert allowance.usable_cores() == 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_limit_on_the_address_space_binds():
    program = (
        "import resource, numpy, psutil; from hetero.compute import memory\n"
        "limit = psutil.Process().memory_info().vms + 2 * 10**9\n"
        "resource.setrlimit(resource.RLIMIT_AS, (limit, limit))\n"
        "print(memory.fits_in_memory(1.4e9), memory.fits_in_memory(1.6e9), numpy.empty(14 * 10**8, 'b').size)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == [
        "True",
        "False",
        "1400000000",
    ]


def needing_a_gigabyte(number=0):
    return number, memory.fits_in_memory(GB), os.getpid()


def large_jobs(count, **place):
    with Runner({number: partial(needing_a_gigabyte, number) for number in range(count)}) as runner:
        runner.distribute(**place)
        return [result for _, result in runner.finish()]


@pytest.mark.slow
def test_workers_share_the_memory_and_go_on_with_fewer(system):
    system({"SLURM_MEM_PER_NODE": "1907", "SLURM_CPUS_PER_TASK": "2"})
    with pytest.raises(hetero.ModelError, match="Each worker needs about 1.0 GB of memory, and has 1.0 GB to itself"):
        large_jobs(3, workers=2)
    found = large_jobs(3)
    assert found == [(number, True, os.getpid()) for number in range(3)]


def test_a_job_too_large_for_a_helper_is_done_at_home(system):
    system({"SLURM_MEM_PER_NODE": "1907"})
    with Runner(dict.fromkeys(range(3), needing_a_gigabyte)) as runner:
        runner.call_helpers(1)
        assert dict(runner.finish()) == dict.fromkeys(range(3), (0, True, os.getpid()))


def test_dask_workers_keep_to_their_own_memory():
    from distributed import LocalCluster

    options = {"n_workers": 1, "threads_per_worker": 16, "memory_limit": "16GB", "dashboard_address": None}
    refused = pytest.raises(hetero.ModelError, match="Each of Dask's threads needs about 1.0 GB")
    with LocalCluster(processes=False, **options) as cluster, refused:
        large_jobs(1, scheduler=cluster.scheduler_address)
