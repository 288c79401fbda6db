"""A verifier's file: its head, and the examples that a later fit starts from."""

import safetensors.numpy

from pscnn_ray import files
from pscnn_ray.method.verifier import Examples, Verifier


def write_verifier(path: str, verifier: Verifier, examples: Examples) -> None:
    files.write(path, safetensors.numpy.save(verifier._asdict() | examples._asdict()))


def read_verifier(path: str) -> Verifier:
    stored = safetensors.numpy.load(files.read(path))
    return Verifier(*(stored[name] for name in Verifier._fields))


def read_examples(path: str) -> Examples:
    stored = safetensors.numpy.load(files.read(path))
    return Examples(*(stored[name] for name in Examples._fields))
