"""Each preset, as its changes to the defaults in `config.py`."""

from typing import Any

_PAPER: dict[str, Any] = {
    "start": "scratch",
    "resolution_m": 0.075,
    "classifier.backbone": "vgg16",
    "classifier.weights": "torchvision/vgg16",
    "classifier.frozen_stages": 0,
    "classifier.head": "flatten",
    "classifier.optimiser": "rmsprop",
    "classifier.rate": 1e-4,
    "classifier.batch": 16,
    "classifier.steps_per_epoch": None,
    "classifier.augment": False,
    "opinion.weights": None,
    "mining.positive_above": 0.5,
    "mining.negative_below": 0.0,
    "mining.activation": "gradcam",
    "mining.layers": ("conv4_3",),
    "mining.views": 1,
    "mining.doubt": 1.0,
    "mapper.architecture": "unet",
    "mapper.width": 64,
    "mapper.loss": "weighted",
    "mapper.optimiser": "rmsprop",
    "mapper.rate": 1e-3,
    "mapper.decay": 0.8,
    "mapper.batch": 15,
    "mapper.steps_per_epoch": None,
    "mapper.augment": False,
    "mapper.negative_share": 0.0,
    "mapper.crop_m": None,
    "mapper.averaging": 0.0,
    "mapper.warmup_epochs": 800,
    "mapper.rounds": 19,  # With the pair that the first check compares, 40 epochs.
    "correction.rule": "paper",
    "correction.views": 1,
    "screen.steps": 0,
    "mapping.threshold": 0.5,
    "mapping.min_area_m2": 0.0,
    "mapping.min_confidence": 0.0,
    "mapping.min_score": 0.0,
    "verifier.recall": None,
}

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": _PAPER,
    # With the default's classifier: trained the paper's way, a ResNet gives Grad-CAM little but noise.
    "paper-small": {key: value for key, value in _PAPER.items() if not key.startswith("classifier.")}
    | {
        "resolution_m": 0.15,
        "mining.layers": ("layer3",),
        "mapper.width": 8,
        "mapper.steps_per_epoch": 120,
        "mapper.decay_epochs": 2,
        "mapper.warmup_epochs": 2,
        "mapper.rounds": 2,
        "mapping.threshold": 0.8,  # So short a training leaves most of a roof above one half.
    },
    # The default recipe with nothing to download, for the synthetic town.
    "demo": {
        "start": "scratch",
        "resolution_m": 0.3,
        "classifier.backbone": "tiny",
        "classifier.weights": None,
        "classifier.rate": 3e-3,
        "classifier.batch": 32,
        "classifier.epochs": 12,
        "opinion.weights": None,
        "mining.layers": ("layer1", "layer2"),
        "mapper.steps_per_epoch": 40,
        "mapper.warmup_epochs": 2,
        "mapper.crop_m": 19.2,
        "mapper.rounds": 2,
        "screen.steps": 300,
        "mapping.threshold": 0.5,
        "mapping.min_confidence": 0.85,
    },
}
