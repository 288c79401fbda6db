"""The stages of a run: what each depends on, and what it writes."""

from pscnn_ray.config import Config, flatten
from pscnn_ray.store.model import MODELS, PROPOSAL, UNET, VERIFIER, files_of
from pscnn_ray.store.run import LABELLED_TILES
from pscnn_ray.store.stages import PART, Recipe, Stage, Stages


def run_stages(config: Config, labels: str, imagery: str) -> Stages:
    """`labels` and `imagery` are digests. No network depends on the number of workers."""
    every = flatten(config.model_dump(), "settings.")

    def settings(*names: str) -> Recipe:
        """Each name is a setting or a section."""
        return {
            k: v for k, v in every.items() if any(f"{k}.".startswith(f"settings.{n}.") for n in names)
        }

    tiles = {"labels": labels} | settings("seed", "resolution_m", "holdout", "point_tile_m")
    classifier = tiles | settings("classifier")
    patches = tiles | settings("opinion.weights", "opinion.patch_m")
    mining = classifier | patches | {"imagery": imagery} | settings("mining", "opinion.ask_above")
    unet = mining | settings("mapper", "correction")
    proposal = unet | settings("screen.steps")
    verifier = unet | settings("opinion.review_steps")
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

    return {
        "settings": Stage(recipe=export | every, files=["run.json"]),
        "labels": Stage(recipe=tiles, files=[LABELLED_TILES]),
        "pretrained": Stage(
            recipe=classifier | patches,
            files=[f"checkpoints/initial_{name}.safetensors" for name in ("classifier", "opinion")],
        ),
        **stage("classifier", classifier, [f"classifier/{name}" for name in files_of("classifier")]),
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
        **stage("verifier", verifier, in_models(*files_of(VERIFIER))),
        **stage("export", export, in_models("model.json"), costly=False),
        **stage("check", export, [], costly=False),
        "report": Stage(recipe=export, files=["report.html"]),
    }
