"""These are a training run's settings. The paper's recipe and ours are values of the same ones.

Each setting's docstring is what `pscnn settings` prints above it.
"""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    StringConstraints,
    ValidationError,
    model_validator,
)

from pscnn_ray.errors import InputError
from pscnn_ray.presets import FROM_SCRATCH, PRESETS

Backbone = Literal["resnet18", "vgg16", "tiny"]
Architecture = Literal["encoder", "unet", "coarse_unet", "dinov2"]
Augment = bool | Literal["turns"]
Precision = Literal["auto", "int8", "bfloat16", "float16", "float32"]
Device = Literal["auto", "cpu", "gpu"]

_RESNET_LAYERS = ("stem", "layer1", "layer2", "layer3", "layer4")
LAYERS: dict[Backbone, tuple[str, ...]] = {
    "resnet18": _RESNET_LAYERS,
    "tiny": _RESNET_LAYERS,
    "vgg16": ("conv1_2", "conv2_2", "conv3_3", "conv4_3", "conv5_3"),
}
EPOCHS_PER_ROUND = 2
# This variable is set in each worker that booked a GPU. No other uses one that it can see.
GIVEN_A_GPU = "PSCNN_GIVEN_A_GPU"


def device_for(device: Device, precision: Precision = "auto") -> Device:
    """Check a device. int8 runs on CPUs, so it books no GPU."""
    if device not in get_args(Device):
        raise InputError(f"--device {device}: is not known (use auto, cpu or gpu)")
    if precision == "int8" and device == "gpu":
        raise InputError("--precision int8 runs only on CPUs (leave out --device gpu)")
    return "cpu" if precision == "int8" else device


def _rising(interval: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= interval[0] < interval[1]:
        raise ValueError("needs two numbers, the lower first")
    return interval


Share = Annotated[float, Field(ge=0, le=1)]
Weights = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
Interval = Annotated[tuple[float, float], AfterValidator(_rising)]


class Section(BaseModel):
    """Some settings, which can't change and take no unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class Options(Section):
    """Settings that the command line takes as flags."""

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            problem = error.errors()[0]
            flag = "--" + str(problem["loc"][0]).replace("_", "-").replace("formats", "format")
            cause = problem["msg"].removeprefix("Value error, ")
            raise InputError(f"{flag} {problem['input']}: {cause}") from None


class Training(Section):
    """The settings that all networks' training has."""

    optimiser: Literal["adamw", "rmsprop"] = "adamw"
    """`adamw` follows one cycle; `rmsprop` is the paper's, and follows `decay`."""
    rate: PositiveFloat = 2e-3
    """The learning rate: the peak of the cycle, or where the decay starts."""
    warmup_steps: NonNegativeInt = 0
    """Under `rmsprop`, the rate rises over so many steps. Its first are otherwise far too long."""
    decay: Share = 1.0
    """Under `rmsprop`, the rate is multiplied by this every `decay_epochs`."""
    decay_epochs: PositiveInt = 20
    """Epochs between two steps of the decay."""
    batch: PositiveInt = 16
    """Tiles a step, over all workers together."""
    steps_per_epoch: PositiveInt | None = None
    """Fixes an epoch's length whatever the data's size. `null` is one pass over the tiles."""


class ClassifierSettings(Training):
    """The section `classifier`."""

    augment: bool = True
    """Flips, turns and colour jitter. The paper uses none."""
    backbone: Backbone = "resnet18"
    """The convolutional layers. `tiny` has no pretrained weights."""
    weights: Weights | None = "timm/resnet18.a1_in1k"
    """A Hugging Face name, `torchvision/vgg16`, a file or a folder. `null` starts from scratch."""
    frozen_stages: Annotated[int, Field(ge=0, le=5)] = 2
    """So many of the five stages keep their weights, here and in the U-Net, which is faster."""
    head: Literal["pooled", "flatten"] = "pooled"
    """Average pooling and one layer, or the paper's flatten, 256, 256, 2."""
    steps_per_epoch: PositiveInt | None = 20
    """Fixes an epoch's length whatever the data's size. `null` is one pass over the tiles."""
    epochs: PositiveInt = 20
    """How long the classifier trains."""
    keep: Literal["last", "agreeing"] = "last"
    """The last epoch, or the one whose Grad-CAM at the fourth stage lies most within the fifth's."""


class Dinov2Settings(Section):
    """The section `opinion`."""

    weights: Weights | None = "facebook/dinov2-small"
    """A DINOv2 model, by Hugging Face name or folder. With `null`, the verifier goes by colours."""
    patch_m: PositiveFloat = 1.2
    """The ground that one patch covers."""
    ask_above: Share = 0.15
    """The patch classifier is slow, so it sees only tiles that the classifier scores above this."""


class MiningSettings(Section):
    """The section `mining`."""

    positive_above: Share = 0.8
    """An unlabelled tile that scores above this is a positive."""
    negative_below: Share = 0.25
    """An unlabelled tile that scores below this may serve as a negative. 0 mines none."""
    easy_negatives: Share = 0.3
    """The share kept of negatives that even the classifier alone is sure about."""
    most_tiles: PositiveInt | None = None
    """Only about so many unlabelled tiles are searched, drawn at random. `null` is all."""
    activation: Literal["layercam", "gradcam"] = "layercam"
    """How gradients become an activation map."""
    layers: Annotated[tuple[str, ...], Field(min_length=1)] = ("layer2", "layer3")
    """The layers whose maps are combined."""
    views: Annotated[int, Field(ge=1, le=8)] = 2
    """Flips and turns that a map is averaged over."""
    doubt: Share = 0.55
    """Pixels between this share of Otsu's cut and the cut stay out of the loss. 1 leaves none out."""


class UNetSettings(Training):
    """The section `mapper`."""

    architecture: Architecture = "encoder"
    """A U-Net on the classifier's layers, the paper's, that at half the resolution, or one on DINOv2."""
    width: PositiveInt = 16
    """Channels at the U-Net's finest level."""
    loss: Literal["dice", "boundary", "weighted"] = "dice"
    """Cross entropy with a Dice term, with a pairwise colour term, or weighted as in the paper."""
    steps_per_epoch: PositiveInt | None = 200
    """Fixes an epoch's length whatever the data's size. `null` is one pass over the tiles."""
    negative_share: Annotated[float, Field(ge=0, lt=1)] = 7 / 16
    """The share of a batch that has no panels. With none, a network paints the whole city."""
    augment: Augment = True
    """Zoom, other cameras, and arrays painted or moved; only flips and `turns`; or the paper's none."""
    crop_m: PositiveFloat | None = 19.2
    """Larger tiles are cropped to this, to bound a step's cost. With less, false arrays multiply."""
    averaging: Annotated[float, Field(ge=0, lt=1)] = 0.99
    """Decay of the running average of weights that corrects labels and maps. 0 averages nothing."""
    warmup_epochs: PositiveInt = 3
    """Epochs on the initial labels."""
    rounds: NonNegativeInt = 4
    """Corrections, two epochs apart. The first comes two epochs after the warm-up."""


class CorrectionSettings(Section):
    """The section `correction`."""

    rule: Literal["arrays", "paper", "off"] = "arrays"
    """Judge each array, judge each tile by the paper's three checks, or keep the initial labels."""
    views: Annotated[int, Field(ge=1, le=8)] = 2
    """Flips and turns that a prediction is averaged over."""
    size: Interval = (0.01, 0.1)
    """`paper`: β, the predicted area as a share of the tile."""
    agreement: Interval = (0.6, 1.4)
    """`paper`: γ, the predicted area over the initial label's."""
    stability: Interval = (0.8, 1.2)
    """`paper`: δ, the predicted area over the previous prediction's."""
    opening_m: NonNegativeFloat = 0.375
    """`paper`: the opening's square, 5 pixels of 7.5 cm."""
    dilation_m: NonNegativeFloat = 0.225
    """`paper`: the dilation's square, 3 pixels of 7.5 cm."""
    cut: Annotated[float, Field(gt=0, lt=1)] = 0.5
    """`arrays`: the probability that outlines arrays in the first round. Later ones keep its area."""
    max_growth: Annotated[float, Field(ge=1)] = 1.1
    """`arrays`: the first round raises its cut if the labels would grow by more than this factor."""
    support: Interval = (0.1, 0.5)
    """`arrays`: with support below the first number an array is erased; above the second, accepted."""


class ProposalSettings(Section):
    """The section `screen`."""

    steps: NonNegativeInt = 10000
    """Training steps of the proposal network, which tells the U-Net where to look. 0 has none."""
    recall: Share = 0.99
    """The share that it must let through of the arrays that the U-Net finds in the run's tiles."""


class VerifierSettings(Section):
    """The section `verifier`."""

    recall: Annotated[float, Field(gt=0, le=1)] | None = None
    """Its cut keeps this share or more of the arrays in tiles marked "panels". `null` fits none."""


class MappingSettings(Section):
    """The section `mapping`, which a model keeps in its `model.json`."""

    threshold: Annotated[float, Field(gt=0, lt=1)] = 0.5
    """A pixel above this probability is panel."""
    min_area_m2: NonNegativeFloat = 2.0
    """Smaller arrays are no candidates."""
    min_confidence: Share = 0.0
    """Candidates with a lower mean probability are dropped, whatever their score."""
    min_score: Share = 0.8
    """Candidates with a lower score are dropped: their mean probability, or a verifier's score."""

    def keeps(self, area_m2: float, confidence: float, score: float | None = None) -> bool:
        """Say whether an array counts. Without a verifier's score, the confidence stands in for it."""
        score = confidence if score is None else score
        return (
            area_m2 >= self.min_area_m2 and confidence >= self.min_confidence and score >= self.min_score
        )


class Config(Section):
    """Every setting of a training run. Build one with `Config.preset`."""

    start: Weights = "ready"
    """The model that teaches this one, and lends it its weights: `ready`, a run, or `scratch`."""
    start_share: Annotated[float, Field(gt=0, le=1)] = 0.25
    """A network that starts from a model's takes this share of its steps."""
    seed: NonNegativeInt = 0
    """Seeds the held-out split, the initial weights and the order of tiles."""
    resolution_m: Annotated[float, Field(ge=0.02, le=2)] = 0.2
    """Metres a pixel that the networks see. All imagery is resampled to it."""
    holdout: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    """The share of labelled tiles that is kept out of training to check the result."""
    point_tile_m: Annotated[float, Field(ge=5, le=80)] = 19.2
    """The side of the tile that is cut around a labelled point, or from an image with a mask."""
    workers: PositiveInt | None = None
    """DDP workers. `null` is one, or one for each 16 tiles of a batch if there are the GPUs."""
    classifier: ClassifierSettings = ClassifierSettings()
    """The classifier, which says whether a tile has panels."""
    opinion: Dinov2Settings = Dinov2Settings()
    """DINOv2, and the patch classifier that is built on it."""
    mining: MiningSettings = MiningSettings()
    """The search for more tiles in the unlabelled imagery, and their first labels."""
    mapper: UNetSettings = UNetSettings()
    """The U-Net, which outlines the panels."""
    correction: CorrectionSettings = CorrectionSettings()
    """The correction of the labels by the U-Net's own predictions."""
    screen: ProposalSettings = ProposalSettings()
    """The proposal network, which tells the U-Net where to look."""
    verifier: VerifierSettings = VerifierSettings()
    """The verifier, which gives each candidate its score."""
    mapping: MappingSettings = MappingSettings()
    """The cuts that the finished model maps with."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        known = LAYERS[self.classifier.backbone]
        if not set(self.mining.layers) <= set(known):
            raise ValueError(f"mining.layers must be among {', '.join(known)}")
        if self.mining.negative_below > self.mining.positive_above:
            raise ValueError("mining.negative_below must not exceed mining.positive_above")
        if 2 * (self.workers or 0) > min(self.classifier.batch, self.mapper.batch):
            raise ValueError("each of the workers needs two tiles of classifier.batch and mapper.batch")
        if self.mapper.architecture == "dinov2" and self.verifier.recall:
            raise ValueError("mapper.architecture dinov2 needs verifier.recall to be null")
        return self

    @property
    def has_rough_labels(self) -> bool:
        """Whether the recipe is one for activation maps, and not for outlines that follow the arrays."""
        return self.mapper.loss != "dice"

    @classmethod
    def preset(cls, name: str = "default", changes: Mapping[str, Any] | None = None) -> Self:
        """Return a preset's settings, with any changes.

        Args:
            name: "default", "teacher", "paper", "paper-small" or "demo".
            changes: Other values, whose keys are nested or dotted, as in `{"mapper.rounds": 6}`.
        """
        if name not in PRESETS:
            raise InputError(f'there is no preset "{name}" (use {", ".join(PRESETS)})')
        tree: dict[str, Any] = {}
        chosen = PRESETS[name] | flatten(changes or {})
        if chosen.get("start") == "scratch":
            chosen = FROM_SCRATCH | chosen
        for key, value in chosen.items():
            section, _, leaf = key.partition(".")
            if not leaf:
                tree[section] = value
            elif isinstance(tree.setdefault(section, {}), dict):
                tree[section][leaf] = value
        try:
            return cls.model_validate(tree)
        except ValidationError as error:
            raise InputError(explain(error)) from None


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Put nested settings under dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat


def describe(section: Section, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """Yield each setting's dotted key, value and meaning."""
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, Section):
            yield from describe(value, f"{name}.")
        else:
            yield prefix + name, value, " ".join((field.description or "").split())


def explain(error: ValidationError) -> str:
    """Say in one line what is first wrong with some settings."""
    problem = error.errors()[0]
    key = ".".join(map(str, problem["loc"]))
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        return f'there is no setting "{key}" (`pscnn settings` lists them)'
    return f"setting {key} = {problem['input']!r}: {message}" if key else message
