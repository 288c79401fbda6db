"""Jobs on a real head, and under Ray's real autoscaler with pretend machines."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import yaml

from tests.cluster.head import BIN, head
from tests.support import ROOT, free_port, pscnn_apart, save, scene, wait_for

PROVIDER = "ray.autoscaler._private.fake_multi_node.node_provider"
COMMANDS = (
    "initialization",
    "setup",
    "head_setup",
    "worker_setup",
    "head_start_ray",
    "worker_start_ray",
)


def submit(environment, dashboard, *entry_point):
    command = [
        BIN / "ray",
        "job",
        "submit",
        f"--address=http://127.0.0.1:{dashboard}",
        "--working-dir",
        ".",
    ]
    result = subprocess.run(
        [*command, "--", *entry_point],
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def with_jobs(dashboard):
    return f"--dashboard-port={dashboard}", f"--dashboard-agent-listen-port={free_port()}"


@pytest.mark.slow
def test_a_jobs_results_outlive_it_on_a_head_with_two_cpus(model, tmp_path):
    image, dashboard = save(tmp_path / "a.tif", scene(2048, 6000)[0]), free_port()
    with head(free_port(), "--num-cpus=2", *with_jobs(dashboard)) as (_, environment):
        said = submit(
            environment, dashboard, "jobs/map_city.py", image, "--model", model, "--out", "city"
        )
        out = Path(environment["HOME"], "pscnn-results/city")
        assert str(out) in said
        assert json.loads((out / "summary.json").read_text())["installations"] == 2


def test_a_head_that_is_not_there_is_bad_input(model, tmp_path):
    arguments = save(tmp_path / "a.tif", scene()[0]), "--model", model, "--out", tmp_path / "out"
    assert (
        "no Ray answers"
        in pscnn_apart("map", *arguments, f"--address=127.0.0.1:{free_port()}", code=2).stderr
    )


@pytest.mark.slow
def test_workers_come_up_from_zero_do_the_work_and_leave(s3, model, tmp_path):
    from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID

    port, dashboard = free_port(), free_port()
    switches = (
        "use_node_id_as_ip",
        "disable_node_updaters",
        "disable_launch_config_check",
        "launch_multiple",
    )
    config = {
        "cluster_name": "test",
        "max_workers": 2,
        "idle_timeout_minutes": 0.15,
        "provider": dict.fromkeys(switches, True)
        | {
            "type": "external",
            "module": f"{PROVIDER}.FakeMultiNodeProvider",
            "gcs_address": f"127.0.0.1:{port}",
            "head_node_id": FAKE_HEAD_NODE_ID,
        },
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "cpu": {
                "resources": {"CPU": 2, "object_store_memory": 2**27},
                "node_config": {},
                "max_workers": 2,
            },
        },
        "auth": {},
        "file_mounts": {},
        "cluster_synced_files": [],
        **{f"{kind}_commands": [] for kind in COMMANDS},
    }
    (tmp_path / "cluster.yaml").write_text(yaml.safe_dump(config))
    image = save(tmp_path / "a.tif", scene(2048, 6000)[0], compress="deflate", tiled=True)
    s3.put(image, f"{s3.root}/a.tif")
    s3.put(str(model), f"{s3.root}/model", recursive=True)
    options = "--num-cpus=0", f"--autoscaling-config={tmp_path}/cluster.yaml", *with_jobs(dashboard)
    variables = {
        "RAY_FAKE_CLUSTER": "1",
        "RAY_enable_autoscaler_v2": "1",
        "RAY_CLOUD_INSTANCE_ID": FAKE_HEAD_NODE_ID,
        "RAY_OVERRIDE_NODE_ID_FOR_TESTING": FAKE_HEAD_NODE_ID,
        "AUTOSCALER_UPDATE_INTERVAL_S": "1",
    }
    with head(port, *options, **variables) as (process, environment):

        def workers():
            names = []
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.Error):
                    names += [child.name()] if child.status() != psutil.STATUS_ZOMBIE else []
            return names.count("raylet") - 1

        local = [
            "map",
            image,
            "--model",
            model,
            "--out",
            tmp_path / "out",
            "--address",
            f"127.0.0.1:{port}",
        ]
        assert "other machines can't see" in pscnn_apart(*local, code=2, env=environment).stderr
        assert workers() == 0
        paths = f"{s3.root}/a.tif", "--model", f"{s3.root}/model", "--out", f"{s3.root}/out"
        with ThreadPoolExecutor(1) as thread:
            job = thread.submit(submit, environment, dashboard, "python", "jobs/map_city.py", *paths)
            wait_for(lambda: workers() > 0 or job.done())
            assert not job.done(), job.result()
            job.result()
        assert json.loads(s3.cat(f"{s3.root}/out/summary.json"))["installations"] == 2
        wait_for(lambda: workers() == 0)
