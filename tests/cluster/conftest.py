import os
import subprocess
import sys
import uuid

import fsspec
import pytest

from tests.cluster.head import free_port, listening
from tests.support import wait_for


@pytest.fixture(scope="session")
def s3_server():
    port = free_port()
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        wait_for(lambda: listening(port))
        yield f"http://127.0.0.1:{port}"
        server.terminate()


@pytest.fixture
def s3(s3_server, monkeypatch):
    """A client, with the address of a new bucket as `.root`."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {
        "ENDPOINT_URL": s3_server,
        "ACCESS_KEY_ID": "testing",
        "SECRET_ACCESS_KEY": "a-secret-for-tests",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    client = fsspec.filesystem("s3", use_listings_cache=False)
    client.root = f"s3://b{uuid.uuid4().hex}"
    client.mkdir(client.root)
    return client
