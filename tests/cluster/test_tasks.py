"""Tasks and actor pools."""

import os
import time
from contextlib import suppress
from types import SimpleNamespace

import pytest

from pscnn_ray.errors import InputError
from pscnn_ray.runtime import threads
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.launch import cores
from pscnn_ray.runtime.resources import Request
from pscnn_ray.runtime.tasks import spread

COUNT = 20


def test_a_slow_task_holds_up_no_other_and_results_keep_their_order(shared_ray, tmp_path):
    def work(number, folder):
        (folder / str(number)).touch()
        deadline = time.monotonic() + 60
        while number == 0 and not (folder / "19").exists():
            if time.monotonic() > deadline:
                return "waited in vain"
            time.sleep(0.1)
        return number

    assert list(spread(work, range(COUNT), [tmp_path], Request(2, 0.5, 0, 1))) == list(range(COUNT))


@pytest.mark.parametrize("on_ray", [False, True])
def test_a_passing_fault_costs_one_part_and_a_lasting_one_ends_the_pool(on_ray, shared_ray, tmp_path):
    def make(request):
        def work(part):
            if part["fault"]:
                raise {"passing": OSError, "input": InputError}[part["fault"]](part["fault"])
            (tmp_path / part["name"]).touch()

        return work

    with Cluster(None, str(tmp_path / "out"), []) as cluster:
        if on_ray:
            cluster.start()
        parts = [{"name": f"done-{n}", "fault": "passing" * (n == 1)} for n in range(6)]
        with pytest.raises(OSError, match=r"^passing"):
            cluster.pool("Working", make, parts)
        assert len(list(tmp_path.glob("done-*"))) == 5
        with pytest.raises(InputError, match=r"^input$"):
            cluster.pool(
                "Working", make, [{"name": f"late-{n}", "fault": "input" * (n < 2)} for n in range(400)]
            )
        assert len(list(tmp_path.glob("late-*"))) < 300


@pytest.mark.parametrize("worth_ray_s", [0, 1000])
def test_threads_do_a_short_job_and_leave_the_rest_of_a_long_one_to_ray(
    worth_ray_s, shared_ray, tmp_path, monkeypatch
):
    monkeypatch.setattr("pscnn_ray.runtime.threads.TIMED_S", 0.1)
    monkeypatch.setattr("pscnn_ray.runtime.threads.WORTH_RAY_S", worth_ray_s)
    count = 4 * cores() + 4

    def make(request):
        def work(part):
            time.sleep(0.2)
            with (tmp_path / f"done-{part['number']}").open("x") as file:
                file.write(str(os.getpid()))

        return work

    with Cluster(None, str(tmp_path / "out"), []) as cluster:
        cluster.pool("Working", make, [{"number": n} for n in range(count)])
    here = [(tmp_path / f"done-{n}").read_text() == str(os.getpid()) for n in range(count)]
    assert here[0]
    assert here[-1] == bool(worth_ray_s) != cluster.started


def test_an_actor_that_cannot_start_leaves_its_parts_to_the_others(shared_ray, tmp_path):
    def make(request):
        with suppress(FileExistsError):
            (tmp_path / "first").symlink_to(str(os.getpid()))
        if os.readlink(tmp_path / "first") == str(os.getpid()):
            raise RuntimeError("out of memory")
        return lambda part: (tmp_path / f"done-{part['number']}").touch()

    with Cluster(None, str(tmp_path / "out"), []) as cluster:
        cluster.start()
        cluster.pool("Working", make, [{"number": n} for n in range(8)])
    assert len(list(tmp_path.glob("done-*"))) == 8


@pytest.mark.slow
def test_a_part_that_kills_its_actor_each_time_ends_the_pool(shared_ray, tmp_path):
    def make(request):
        import pscnn_ray.runtime.pools

        pscnn_ray.runtime.pools.RETRIES = 2  # In the worker.
        return lambda part: os._exit(1)

    with Cluster(None, str(tmp_path / "out"), []) as cluster:
        cluster.start()
        with pytest.raises(OSError, match="a worker died 2 times on one part"):
            cluster.pool("Working", make, [{"name": "deadly"}])


@pytest.mark.parametrize(
    ("count", "has_gpu", "gains"), [(2, False, False), (2, True, True), (16, False, True)]
)
def test_ray_is_started_only_where_it_has_more_than_threads(count, has_gpu, gains, monkeypatch):
    monkeypatch.setattr(threads, "sys", SimpleNamespace(modules={}))
    monkeypatch.setattr(threads, "cores", lambda: count)
    monkeypatch.setattr(threads, "shutil", SimpleNamespace(which=lambda name: has_gpu))
    assert threads.ray_can_gain() == gains
