"""This file makes a network's int8 copy, and finds which reduced precisions give float32's answers."""

import copy
import io
import logging
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import onnx
import torch
from torch import Tensor, nn

from pscnn_ray.arrays import Array, Predict
from pscnn_ray.networks.devices import Batched, best_device, fast_dtype, name_of
from pscnn_ray.networks.onnx import OnnxNetwork, onnxruntime

CALIBRATION_PIXELS = 2**20
_WEIGHTS = {"per_channel": True, "reduce_range": True}  # Without VNNI, larger weights overflow.


class _FromBytes(nn.Module):
    """A wrapper that takes uint8 tiles (N, H, W, 3), so that the exported network does."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, tiles: Tensor) -> Tensor:
        logits: Tensor = self.network(tiles.permute(0, 3, 1, 2).float())
        return logits


class _Calibration:
    """The tiles, one at a time, as ONNX Runtime's calibration asks for them."""

    def __init__(self, tiles: Array) -> None:
        self.tiles = iter(tiles)

    def get_next(self) -> dict[str, Array] | None:
        return next(({"tiles": tile[None]} for tile in self.tiles), None)


def to_int8(network: nn.Module, tiles: Array) -> bytes:
    """Return a network as int8 ONNX, with batch norm folded in. `tiles` set each layer's range."""
    onnxruntime()
    from onnxruntime import quantization

    network = copy.deepcopy(network).cpu()
    is_transformer = any(isinstance(layer, nn.LayerNorm) for layer in network.modules())
    tiles = tiles[: max(8, CALIBRATION_PIXELS // tiles[0, ..., 0].size)]
    exported = io.BytesIO()
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        torch.onnx.export(
            _FromBytes(network).eval(),
            (torch.tensor(tiles[:1]),),
            exported,  # type: ignore[arg-type]
            input_names=["tiles"],
            dynamic_axes={"tiles": {0: "count", 1: "height", 2: "width"}},
            dynamo=False,
        )
        model = onnx.load_from_string(exported.getvalue())
        logging.disable(logging.WARNING)  # Its advice is for other kinds of model.
        try:
            if is_transformer:
                # A transformer's activations vary too widely for ranges that are set beforehand.
                # They are measured on each batch, so a tile goes alone, or its company would matter.
                model.graph.input[0].type.tensor_type.shape.dim[0].dim_value = 1
                quantization.quantize_dynamic(
                    model, f"{folder}/int8.onnx", op_types_to_quantize=["MatMul"], **_WEIGHTS
                )
            else:
                quantization.quantize_static(
                    model,
                    f"{folder}/int8.onnx",
                    _Calibration(tiles),
                    nodes_to_exclude=_edges(model),
                    activation_type=quantization.QuantType.QUInt8,
                    **_WEIGHTS,
                )
        finally:
            logging.disable(logging.NOTSET)
        return Path(folder, "int8.onnx").read_bytes()


def _edges(model: onnx.ModelProto) -> list[str]:
    """Name the nodes that stay float: those before the first weights, and a last layer to log odds."""
    nodes = list(model.graph.node)
    layers = [n for n, node in enumerate(nodes) if node.op_type in ("Conv", "Gemm")]
    weights = {tensor.name: tensor.dims for tensor in model.graph.initializer}
    gives_features = weights[nodes[layers[-1]].input[1]][0] > 2
    return [node.name for node in nodes[: layers[0]] + ([] if gives_features else nodes[layers[-1] :])]


def agreement_with_float32(
    network: nn.Module, int8: bytes | None, tiles: Array, alike: Callable[[Array, Array], float]
) -> dict[str, float]:
    """Return how `alike` the answers of int8, and of this device's fast float, are to float32's."""
    device = best_device()
    reduced: dict[str, Predict] = {"int8": OnnxNetwork(int8, torch.get_num_threads())} if int8 else {}
    if (dtype := fast_dtype(device)) != torch.float32:
        reduced[name_of(dtype)] = Batched(network, device, dtype)
    exact = Batched(network, device, torch.float32)(tiles)
    return {name: alike(exact, predict(tiles)) for name, predict in reduced.items()}


def agreeing(agreement: dict[str, float], at_least: float) -> tuple[str, ...]:
    """Name the precisions that agree well enough."""
    return tuple(name for name, value in agreement.items() if value >= at_least)
