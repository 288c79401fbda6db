"""Models and runs of earlier formats are read here, in today's terms."""

from pathlib import Path
from typing import Any

from pscnn_ray import files
from pscnn_ray.store.versions import read_with_version

_GONE = ("review_below", "min_support", "shadow_below", "review", "review_steps")
# This verifier takes the place of the fine-tuned DINOv2 that version 1's models had.
STAND_IN_VERIFIER = str(Path(__file__).with_name("verifier.safetensors"))


def read_card(path: str) -> dict[str, Any]:
    """Return what a `model.json` holds, in today's terms. A model's files are never changed."""
    version, fields = read_with_version(path)
    return _card_of_version_1(fields) if version == 1 else fields


def _card_of_version_1(card: dict[str, Any]) -> dict[str, Any]:
    """Upgrade a card. One that had DINOv2 judge its doubtful arrays gets the stand-in verifier."""
    verifies = bool(card.get("review"))
    checksums = {
        name: known
        for name, known in card.get("checksums", {}).items()
        if not name.startswith("opinion")
    }
    added = {"features": "dinov2"} if verifies else {"min_score": 0}
    return added | _without_gone(card) | {"checksums": checksums}


def digest_in_version_1(card: dict[str, Any]) -> str:
    """Return the digest by which that version's maps knew their model."""

    def spelled(name: str, fields: dict[str, Any]) -> str:
        def value(key: str, given: Any) -> str:
            if key == "review" and given:
                return spelled("ReviewCard", given)
            is_float = isinstance(given, int) and key not in ("width", "patches")
            return repr(float(given) if is_float else tuple(given) if key == "precisions" else given)

        return f"{name}({', '.join(f'{key}={value(key, given)}' for key, given in fields.items())})"

    return files.digest([spelled("Card", card).encode()])


def read_run(path: str) -> dict[str, Any]:
    """Return what a `run.json` holds, in today's terms."""
    version, saved = read_with_version(path)
    return saved | {"settings": _settings_of_version_1(saved["settings"])} if version == 1 else saved


def _settings_of_version_1(settings: dict[str, Any]) -> dict[str, Any]:
    sections = {name: _without_gone(settings[name]) for name in ("opinion", "mapping")}
    return settings | sections | {"start": "scratch"}


def _without_gone(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if key not in _GONE}


def proposal_as_stored(state: dict[str, Any]) -> dict[str, Any]:
    """Complete a proposal network that ended one residual block sooner.

    A block of zeros passes on what it is given.
    """
    last, added = "stages.layer2.0.", "stages.layer2.1."
    if f"{last}downsample.0.weight" not in state or f"{added}conv1.weight" in state:
        return state
    zeros = {
        added + key.removeprefix(last).replace("2", number): value * 0 + key.endswith("running_var")
        for key, value in state.items()
        if key.startswith((f"{last}conv2.", f"{last}bn2."))
        for number in "12"
    }
    return state | zeros


def dinov2_key(key: str) -> str:
    """Give one of DINOv2's weights its name in timm. Version 1 had names of its own."""
    names = {
        "summary": "cls_token", "positions": "pos_embed", "embed": "patch_embed.proj",
        "ask": "attn.qkv", "mix": "attn.proj", "widen": "mlp.fc1", "narrow": "mlp.fc2",
    }  # fmt: skip
    if not key.startswith("encoder.") or key.startswith(("encoder.vit.", "encoder.normalise.")):
        return key
    return ".".join(["encoder.vit", *(names.get(word, word) for word in key.split(".")[1:])])
