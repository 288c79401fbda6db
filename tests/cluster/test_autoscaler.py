"""Under Ray's real autoscaler, with pretend machines. Their GPUs are only numbers."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psutil
import pytest
import yaml

from tests.cluster.head import head
from tests.cluster.test_jobs import submit, with_jobs
from tests.support import free_port, pscnn_apart, save, scene, wait_for

pytestmark = pytest.mark.slow
PROVIDER = "ray.autoscaler._private.fake_multi_node.node_provider"
COMMANDS = (
    "initialization",
    "setup",
    "head_setup",
    "worker_setup",
    "head_start_ray",
    "worker_start_ray",
)
SWITCHES = (
    "use_node_id_as_ip",
    "disable_node_updaters",
    "disable_launch_config_check",
    "launch_multiple",
)


@contextmanager
def autoscaling(folder, *options, **kinds):
    """Each kind is its resources and how many there may be. Yields the head, and how to reach it."""
    from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID

    port = free_port()
    provider = {
        "type": "external",
        "module": f"{PROVIDER}.FakeMultiNodeProvider",
        "gcs_address": f"127.0.0.1:{port}",
        "head_node_id": FAKE_HEAD_NODE_ID,
    }
    types = {
        name: {
            "resources": resources | {"object_store_memory": 2**27},
            "node_config": {},
            "max_workers": most,
        }
        for name, (resources, most) in kinds.items()
    }
    config = {
        "cluster_name": "test",
        "max_workers": 2,
        "idle_timeout_minutes": 0.15,
        "provider": dict.fromkeys(SWITCHES, True) | provider,
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            **types,
        },
        "auth": {},
        "file_mounts": {},
        "cluster_synced_files": [],
        **{f"{kind}_commands": [] for kind in COMMANDS},
    }
    (folder / "cluster.yaml").write_text(yaml.safe_dump(config))
    variables = {
        "RAY_FAKE_CLUSTER": "1",
        "RAY_enable_autoscaler_v2": "1",
        "RAY_CLOUD_INSTANCE_ID": FAKE_HEAD_NODE_ID,
        "RAY_OVERRIDE_NODE_ID_FOR_TESTING": FAKE_HEAD_NODE_ID,
        "AUTOSCALER_UPDATE_INTERVAL_S": "1",
    }
    options = (
        "--num-cpus=0",
        f"--autoscaling-config={folder}/cluster.yaml",
        *(options or ["--include-dashboard=false"]),
    )
    with head(port, *options, **variables) as (process, environment):
        yield process, environment | {"RAY_ADDRESS": f"127.0.0.1:{port}"}


def workers_of(process):
    names = []
    for child in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.Error):
            names += [child.name()] if child.status() != psutil.STATUS_ZOMBIE else []
    return names.count("raylet") - 1


def test_workers_come_up_from_zero_do_the_work_and_leave(s3, model, tmp_path):
    image, dashboard = (
        save(tmp_path / "a.tif", scene(2048, 6000)[0], compress="deflate", tiled=True),
        free_port(),
    )
    s3.put(image, f"{s3.root}/a.tif")
    s3.put(str(model), f"{s3.root}/model", recursive=True)
    with autoscaling(tmp_path, *with_jobs(dashboard), cpu=({"CPU": 2}, 2)) as (process, environment):
        local = "map", image, "--model", model, "--out", tmp_path / "out"
        assert "other machines can't see" in pscnn_apart(*local, code=2, env=environment).stderr
        assert workers_of(process) == 0
        del environment["RAY_ADDRESS"]
        paths = f"{s3.root}/a.tif", "--model", f"{s3.root}/model", "--out", f"{s3.root}/out"
        with ThreadPoolExecutor(1) as thread:
            job = thread.submit(submit, environment, dashboard, "python", "jobs/map_city.py", *paths)
            wait_for(lambda: workers_of(process) > 0 or job.done())
            assert not job.done(), job.result()
            job.result()
        assert json.loads(s3.cat(f"{s3.root}/out/summary.json"))["installations"] == 2
        wait_for(lambda: workers_of(process) == 0)


BOTH_KINDS = """
import pathlib, sys, time
from pscnn_ray.runtime import cluster as module

module.try_gpu = lambda _: (None, 1)  # There is no card to try.
folder = pathlib.Path(sys.argv[1])

def make(request):
    def work(part):
        with (folder / f"{'gpu' if request.gpus else 'cpu'}.txt").open("a") as done:
            print(part["number"], file=done)
        deadline = time.monotonic() + 120
        while len(list(folder.glob("?pu.txt"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.1)
    return work

with module.Cluster(None, str(folder / "both"), []) as cluster:
    cluster.start()
    cluster.pool("Working", make, [{"number": n} for n in range(20)])
"""


def test_an_unusable_gpu_means_the_cpu_and_both_kinds_share_the_work(model, tmp_path):
    kinds = {"gpu": ({"CPU": 2, "GPU": 1}, 1), "cpu": ({"CPU": 1, "cpu_machine": 1}, 1)}
    command = "map", save(tmp_path / "a.tif", scene()[0]), "--model", model, "--out", tmp_path / "out"
    with autoscaling(tmp_path, **kinds) as (_, environment):
        environment |= {"PSCNN_SHARED_DISK": "1"}
        if not has_a_gpu():
            assert (
                "no GPU can be used"
                in pscnn_apart(*command, "--device", "gpu", code=2, env=environment).stderr
            )
            said = pscnn_apart(*command, env=environment).stdout
            assert said.count("Using the CPU, as torch can't use the GPU: ") == 1
            assert "2 installations" in said
        subprocess.run(
            [sys.executable, "-c", BOTH_KINDS, tmp_path], env=environment, check=True, timeout=300
        )
    on_gpu, on_cpu = ((tmp_path / f"{kind}.txt").read_text().split() for kind in ("gpu", "cpu"))
    assert sorted(map(int, on_gpu + on_cpu)) == list(range(20))


def test_a_request_that_is_never_met_ends_with_the_quota(model, tmp_path):
    command = "map", save(tmp_path / "a.tif", scene()[0]), "--model", model, "--out", tmp_path / "out"
    with autoscaling(tmp_path, gpu=({"CPU": 2, "GPU": 1}, 1)) as (process, environment):
        for child in psutil.Process(process.pid).children(recursive=True):
            if any(word.startswith("--autoscaling-config") for word in child.cmdline()):
                child.suspend()  # It knows of GPUs, and starts none.
        variables = {"PSCNN_SHARED_DISK": "1", "PSCNN_WAIT_MINUTES": "0.13"}
        said = pscnn_apart(*command, code=2, env=environment | variables)
    assert "Waiting for 1 worker with a GPU" in said.stdout
    assert all(words in said.stderr for words in ("0.13 minutes", "G and VT", "--device cpu"))


LIMITS_HIDDEN = """
from pscnn_ray.runtime import machines

machines._autoscaler_config = lambda session: None
import pscnn_ray.__main__
"""


def test_a_cluster_at_zero_whose_limits_are_hidden_is_used(model, tmp_path):
    """As under KubeRay, which keeps them in Kubernetes."""
    command = "map", save(tmp_path / "a.tif", scene()[0]), "--model", model, "--out", tmp_path / "out"
    with autoscaling(tmp_path, cpu=({"CPU": 2}, 1)) as (process, environment):
        assert workers_of(process) == 0
        said = subprocess.check_output(
            [sys.executable, "-c", LIMITS_HIDDEN, *command],
            env=environment | {"PSCNN_SHARED_DISK": "1"},
            text=True,
            timeout=300,
        )
    assert "2 installations" in said


def has_a_gpu():
    import torch

    return torch.cuda.is_available()
