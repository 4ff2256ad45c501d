"""The memory limit, and BLAS's threads."""

import itertools

import pytest
import threadpoolctl

import mixedformula as mf
from mixedformula import _machine
from mixedformula._machine import cgroup_memory_limits, large_call, one_blas_thread


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")


def test_a_jobs_limit_is_found_above_its_own_group(tmp_path):
    files = {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": 2000}
    write(tmp_path, files | {"slurm/other/memory.max": 5})
    assert cgroup_memory_limits("0::/slurm/job/step\n", tmp_path) == [2000]


def test_the_older_layout_and_a_container_that_sees_only_its_own_group(tmp_path):
    name = "memory.limit_in_bytes"
    write(tmp_path, {f"memory/{name}": 9000, f"memory/job/{name}": 3000})
    assert cgroup_memory_limits("5:cpu:/x\n4:memory:/job\n0::/\n", tmp_path) == [3000, 9000]
    assert cgroup_memory_limits("4:memory:/docker/abc\n", tmp_path) == [9000]


def threads():
    return {
        pool["num_threads"]
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    }


def threads_in_a_call(flops):
    with large_call(flops):
        return threads()


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(_machine._Threads, "crowded_until", 0.0)
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield


@pytest.mark.parametrize(("cores", "next_call"), [(2, {2}), (1, {1})])
def test_only_large_calls_get_threads_and_only_while_there_are_cores(
    two_threads, monkeypatch, cores, next_call
):
    monkeypatch.setattr(_machine, "perf_counter", itertools.count().__next__)
    monkeypatch.setattr(_machine, "process_time", itertools.count(step=cores).__next__)
    with one_blas_thread():
        assert threads() == threads_in_a_call(1e6) == {1}
        assert threads_in_a_call(1e12) == {2}
        assert threads_in_a_call(1e12) == next_call
        assert threads() == {1}
    assert threads() == {2}


def test_a_users_own_limit_is_kept(two_threads):
    with threadpoolctl.threadpool_limits(1, "blas"), one_blas_thread():
        assert threads_in_a_call(1e12) == {1}


def test_the_design_is_built_on_one_thread_too(two_threads, sleep):
    seen = []
    functions = {"watched": lambda x: seen.append(threads()) or x}
    mf.lmer("Reaction ~ watched(Days) + (1 | Subject)", sleep, functions=functions)
    assert seen[0] == {1}
