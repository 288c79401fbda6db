"""Pretrained weights come by name or from the user's files. Our own are stored as safetensors."""

import io
import os
import pickle
import sys
import zipfile
from collections.abc import Mapping
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from pscnn_ray import files
from pscnn_ray.config import Backbone
from pscnn_ray.errors import InputError
from pscnn_ray.networks.patch_classifier import PatchClassifier
from pscnn_ray.networks.proposal import ProposalNetwork
from pscnn_ray.store.migrations.models import dinov2_key, proposal_as_stored
from pscnn_ray.store.model import DINOV2, DINOV2_REVISION, files_of

_FILES = ("model.safetensors", "pytorch_model.bin")
REVISIONS = {DINOV2: DINOV2_REVISION}


def is_name(weights: str) -> bool:
    """Say whether this is a name such as `timm/resnet18.a1_in1k`, and not a path."""
    looks_like_path = weights.startswith((".", "/", "~")) or weights.endswith(
        (".pt", ".pth", ".safetensors")
    )
    return weights.count("/") == 1 and not looks_like_path and not os.path.exists(weights)


def _download(weights: str) -> str:
    import huggingface_hub

    try:
        return str(huggingface_hub.hf_hub_download(weights, _FILES[0], revision=REVISIONS.get(weights)))
    except Exception as error:  # Its HTTP client's errors share no base with its own.
        raise _no_download(weights, error) from None


def _no_download(weights: str, error: Exception) -> InputError:
    return InputError(
        f'weights "{weights}" can\'t be downloaded: {type(error).__name__} '
        "(check the name and the network, or give a file or folder instead)"
    )


def pretrained(weights: str) -> dict[str, Tensor]:
    """Return the weights of a published name, a folder or a file."""
    if weights == "torchvision/vgg16":
        from torchvision.models import VGG16_Weights

        try:
            return dict(
                VGG16_Weights.IMAGENET1K_V1.get_state_dict(progress=sys.stderr.isatty(), check_hash=True)
            )
        except OSError as error:
            raise _no_download(weights, error) from None
    if is_name(weights):
        return read(_download(weights))
    weights = files.resolve(weights)
    if files.is_folder(weights):
        paths = [f"{weights}/{name}" for name in _FILES]
        return read(next(filter(files.exists, paths), paths[0]))
    return read(weights)


def read(path: str) -> dict[str, Tensor]:
    """Read a file of tensors. One that would run code is refused."""
    data = files.read(path)
    try:
        if path.endswith(".safetensors"):
            return safetensors.torch.load(data)
        return dict(torch.load(io.BytesIO(data), "cpu", weights_only=True))
    except (
        safetensors.SafetensorError,
        pickle.UnpicklingError,
        zipfile.BadZipFile,
        RuntimeError,
        EOFError,
    ):
        raise InputError(f"{path}: is not a file of plain weights (copy it again)") from None


def write(path: str, state: Mapping[str, Any]) -> None:
    files.write(
        path, safetensors.torch.save({key: value.cpu().contiguous() for key, value in state.items()})
    )


def write_network(folder: str, name: str, network: nn.Module, int8: bytes | None) -> None:
    """Write a network's exact weights, and its int8 copy if it has one."""
    exact, reduced = files_of(name)
    write(f"{folder}/{exact}", network.state_dict())
    if int8:
        files.write(f"{folder}/{reduced}", int8)


def read_patch_classifier(path: str, patches: int) -> PatchClassifier:
    """Read a patch classifier of any format."""
    return PatchClassifier.of({dinov2_key(key): value for key, value in read(path).items()}, patches)


def read_proposal_network(path: str, backbone: Backbone) -> ProposalNetwork:
    """Read a proposal network of any format."""
    network = ProposalNetwork(backbone)
    _load(network, proposal_as_stored(read(path)), path)
    return network


def restore(network: nn.Module, path: str, device: torch.device) -> None:
    """Load a network's weights, and make it ready to predict."""
    _load(network, read(path), path)
    place(network, device).eval().requires_grad_(False)


def _load(network: nn.Module, state: dict[str, Tensor], path: str) -> None:
    try:
        network.load_state_dict(state)
    except RuntimeError:
        raise InputError(f"{path}: holds another network's weights (copy the folder again)") from None


def place(network: nn.Module, device: torch.device) -> nn.Module:
    """Move a network to a device, with its channels last in memory."""
    placed: nn.Module = network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    return placed
