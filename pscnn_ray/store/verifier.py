"""A verifier is stored as a safetensors file."""

import safetensors.numpy

from pscnn_ray import files
from pscnn_ray.method.verifier import Verifier


def write_verifier(path: str, verifier: Verifier) -> None:
    files.write(path, safetensors.numpy.save(verifier._asdict()))


def read_verifier(path: str) -> Verifier:
    stored = safetensors.numpy.load(files.read(path))
    return Verifier(*(stored[name] for name in Verifier._fields))
