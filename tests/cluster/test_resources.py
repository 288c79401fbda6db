from unittest import mock

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray import InputError
from pscnn_ray.runtime import ddp
from pscnn_ray.runtime.resources import Capacity, Machines, Request
from pscnn_ray.store import tables
from pscnn_ray.training.rows import stream
from tests.support import ROOT

SPOT = Capacity((Machines(1, 0), Machines(8, 8, 1), Machines(16, 16)))


def test_a_cluster_that_can_start_gpus_is_a_gpu_cluster():
    assert SPOT.pools() == [(64, 0, 0.125, 1), (256, 1, 0, 1)]
    assert SPOT.pools(only_gpus=True) == SPOT.pools()[:1]
    assert SPOT.without_gpus().pools() == [(319, 1, 0, 1)]


@pytest.mark.parametrize(
    ("cores", "room", "expected"),
    [
        (6, 30, (6, 0, 0.1666, 1)),
        (16, 4, (4, 0, 0.25, 4)),
        (64, 40, (16, 0, 0.0625, 4)),
        (4, 0, (1, 0, 1, 4)),
    ],
)
def test_each_core_feeds_the_gpu_while_the_memory_holds_its_actor(cores, room, expected):
    assert Capacity((Machines(1, cores, 1),), room).pools() == [expected]


def test_training_takes_a_worker_for_each_16_tiles_of_a_batch():
    assert [SPOT.trainers(None, batch).workers for batch in (15, 16, 64, 1024)] == [1, 1, 4, 8]


def test_a_request_that_can_never_be_met_fails():
    with pytest.raises(InputError, match="can have 8"):
        SPOT.trainers(9)
    with pytest.raises(InputError, match="no CPU"):
        Capacity((Machines(1, 0),)).pools()


@given(st.integers(1, 5), st.integers(2, 64), st.integers(0, 8), st.integers(1, 8))
def test_workers_fit_their_machines_and_leave_one_cpu_free(machines, cpus, gpus, workers):
    capacity = Capacity((Machines(machines, cpus, gpus),))
    for request in (*capacity.pools(), capacity.trainers(min(workers, capacity.gpus or workers))):
        assert request.workers * request.cpus <= capacity.cpus - 1
        assert request.workers * request.gpus <= capacity.gpus
        assert not request.cpus or request.workers <= machines * (cpus // request.cpus)


@given(st.integers(1, 256), st.integers(0, 8), st.integers(1, 8))
def test_on_one_machine_tasks_get_every_core_while_the_trainers_wait(cpus, gpus, workers):
    capacity = Capacity((Machines(1, cpus, gpus),))
    trainers = capacity.trainers(min(workers, gpus or workers))
    free, booking = cpus - trainers.workers * trainers.cpus, capacity.tasks(waiting=trainers).cpus
    assert cpus <= round(free / booking, 6) < 1.03 * cpus
    assert capacity.tasks() == (cpus, 1, 0, 1)


def test_among_machines_tasks_book_whole_cpus():
    assert SPOT.tasks(waiting=SPOT.trainers(None)) == (320, 1, 0, 1)


@pytest.mark.parametrize("files", [1, 3, 24])
def test_workers_shares_are_apart_and_cover_all_rows(files, tmp_path):
    rows = [{"id": str(n)} for n in range(72)]
    for n in range(files):
        tables.write(str(tmp_path / tables.part_name(n)), rows[n::files], tables.LABELS)
    shares = [
        stream(tables.parts(str(tmp_path)), np.random.default_rng(rank), rank, 3) for rank in range(3)
    ]
    assert sorted(int(next(share)["id"]) for share in shares for _ in range(24)) == list(range(72))


def test_cluster_yaml_fits_rays_schema():
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(yaml.safe_load((ROOT / "cluster.yaml").read_text()))
    validate_config(config)
    assert "nightly" not in str(config)
    assert "latest" not in config["docker"]["image"]
    assert all(kind["node_config"]["ImageId"] for kind in config["available_node_types"].values())
    assert sorted(config["file_mounts"].values()) == [
        "./LICENSE",
        "./README.md",
        "./pscnn_ray",
        "./pyproject.toml",
    ]
    kinds = config["available_node_types"].values()
    assert [(kind["resources"]["CPU"], kind["resources"].get("GPU", 0)) for kind in kinds] == [
        k[1:3] for k in SPOT.kinds
    ]
    assert all(kind["min_workers"] == 0 for kind in config["available_node_types"].values())


def test_rays_own_bootstrap_takes_cluster_yaml_and_opens_only_ssh(tmp_path, monkeypatch):
    import boto3
    import moto
    from ray.autoscaler._private.aws.config import bootstrap_aws
    from ray.autoscaler._private.util import prepare_config

    monkeypatch.setenv("HOME", str(tmp_path))  # It writes a key there.
    monkeypatch.delenv("AWS_ENDPOINT_URL")  # moto answers in this process, and no request leaves it.
    config = prepare_config(yaml.safe_load((ROOT / "cluster.yaml").read_text()))
    with moto.mock_aws():
        for name in ("pscnn-head", "pscnn-worker"):
            boto3.client("iam").create_instance_profile(InstanceProfileName=name)
        bootstrap_aws(config)
        machines = boto3.client("ec2", config["provider"]["region"])
        (group,) = machines.describe_security_groups(GroupNames=["pscnn-ssh-only"])["SecurityGroups"]
    assert [rule["ToPort"] for rule in group["IpPermissions"] if rule["IpRanges"]] == [22]


@pytest.mark.parametrize(
    ("platform", "gpus", "backend"), [("linux", 1, "nccl"), ("win32", 1, "gloo"), ("linux", 0, "gloo")]
)
def test_ranks_use_nccl_only_where_it_exists(platform, gpus, backend):
    with mock.patch.object(ddp, "sys", mock.Mock(platform=platform)):
        assert ddp.backend_for(Request(1, 1, gpus, 1)) == backend
