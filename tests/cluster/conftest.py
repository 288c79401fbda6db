import os
import subprocess
import sys
import uuid

import fsspec
import pytest

from tests.cluster.head import listening
from tests.support import wait_for


@pytest.fixture(scope="session")
def s3_server():
    address = os.environ["AWS_ENDPOINT_URL"]
    port = address.rpartition(":")[2]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        wait_for(lambda: listening(int(port)))
        yield address
        server.terminate()


@pytest.fixture
def s3(s3_server):
    """A client, with the address of a new bucket as `.root`."""
    client = fsspec.filesystem("s3", use_listings_cache=False)
    client.root = f"s3://b{uuid.uuid4().hex}"
    client.mkdir(client.root)
    return client
