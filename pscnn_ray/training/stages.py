"""This file says what each stage of a run depends on, and what it writes."""

from pscnn_ray.config import Config, flatten
from pscnn_ray.store.model import ENCODER, FEATURES, MODELS, PROPOSAL, UNET, VERIFIER, files_of
from pscnn_ray.store.run import LABELLED_TILES, LAYER_MAPS, LENT_FEATURES, TEACHER_CARD, TEACHER_WEIGHTS
from pscnn_ray.store.stages import PART, Recipe, Stage, Stages


def run_stages(config: Config, labels: str, imagery: str, start: str) -> Stages:
    """Return the stages. `labels`, `imagery` and `start` are digests of those inputs.

    No network depends on the number of workers.
    """
    every = flatten(config.model_dump(), "settings.")

    def settings(*names: str) -> Recipe:
        """Pick settings, or whole sections of them, by name."""
        return {
            k: v for k, v in every.items() if any(f"{k}.".startswith(f"settings.{n}.") for n in names)
        }

    tiles = {"labels": labels} | settings("seed", "resolution_m", "holdout", "point_tile_m")
    classifier = tiles | settings("classifier")
    patches = tiles | settings("opinion.weights", "opinion.patch_m")
    pretrained = classifier | patches | settings("start") | {"model to start from": start}
    mining = pretrained | {"imagery": imagery} | settings("mining", "opinion.ask_above")
    unet = mining | settings("mapper", "correction", "start_share")
    proposal = unet | settings("screen.steps")
    verifier = unet | settings("verifier")
    export = proposal | verifier | settings("screen.recall", "mapping")

    def stage(
        name: str, recipe: Recipe, files: list[str], *patterns: str, costly: bool = True
    ) -> Stages:
        ray_train = (
            "checkpoint_*/state.pt",
            "checkpoint_manager_snapshot.json",
            ".validate_storage_marker",
        )
        scratch = [f"checkpoints/{name}.progress", *(f"checkpoints/{name}/{file}" for file in ray_train)]
        scratch += ["checkpoints/before_correction.safetensors"] * (name == UNET)
        files = [*files, f"stages/{name}.json"]
        return {
            name: Stage(
                recipe=recipe, files=files, patterns=list(patterns), scratch=scratch, costly=costly
            )
        }

    def in_models(*names: str) -> list[str]:
        return [f"{model}/{name}" for model in MODELS for name in names]

    initial = [
        *files_of(ENCODER),
        TEACHER_WEIGHTS,
        TEACHER_CARD,
        VERIFIER,
        FEATURES,
        files_of("classifier")[0],
        *files_of(UNET),
        *files_of(PROPOSAL),
    ]
    return {
        "settings": Stage(recipe=export | every, files=["run.json"]),
        "labels": Stage(recipe=tiles, files=[LABELLED_TILES]),
        "pretrained": Stage(
            # With a key of its own, so that fetching these again outdates nothing.
            recipe=pretrained | settings("mapper.architecture", "mapper.width") | {"fetched": True},
            files=[f"checkpoints/initial/{name}" for name in initial],
        ),
        **stage(
            "classifier",
            classifier,
            [f"classifier/{name}" for name in files_of("classifier")] + [LAYER_MAPS],
        ),
        **stage("patch_classifier", patches, [f"classifier/{name}" for name in files_of("opinion")]),
        **stage(
            "mining",
            mining,
            ["labels.parquet"],
            f"mining/{PART}.json",
            f"pseudo_labels/{PART}.parquet",
            f"negatives/{PART}.parquet",
        ),
        **stage(
            UNET,
            unet,
            in_models(*files_of(UNET)),
            f"warmup/{PART}.parquet",
            f"corrections/round-*/{PART}.parquet",
        ),
        **stage("proposal", proposal, in_models(*files_of(PROPOSAL))),
        **stage(
            "verifier", verifier, [*in_models(VERIFIER, *files_of(ENCODER)), LENT_FEATURES], costly=False
        ),
        **stage("export", export, in_models("model.json", FEATURES), costly=False),
        **stage("check", export, [], costly=False),
        "report": Stage(recipe=export, files=["report.html"]),
    }
