"""The accuracy figures: python benchmarks/accuracy.py DATA OUT [EXPERIMENT...]

DATA holds labels.csv, unlabelled/, and val/ and test/ with images/ and masks/, at 0.3 m.
What has finished in OUT is not run again.
"""

import shutil
import sys
from pathlib import Path

from measure import GSD, pscnn, read_json, show

from pscnn_ray import Config

ROUNDS = Config().mapper.rounds
EXPERIMENTS = {
    "seed-0": ("default", {}),
    "seed-1": ("default", {"seed": 1}),
    "paper-small": ("paper-small", {}),
    "no-correction": ("default", {"seed": 1, "correction.rule": "off"}),
    "many-rounds": ("default", {"seed": 1, "mapper.rounds": 3 * ROUNDS}),
}
SAME_MINING_AS_SEED_1 = ("no-correction", "many-rounds")
COMPARED = ("seed-0", "paper-small")


def main(data: Path, out: Path, names: list[str]) -> None:
    for name in names:
        run, (preset, changes) = out / name, EXPERIMENTS[name]
        if name in SAME_MINING_AS_SEED_1 and not run.exists():
            shutil.copytree(out / "seed-1", run)  # Only the stages that the change affects are redone.
        settings = [f"--set={key}={value}" for key, value in changes.items()]
        inputs = ["--labels", data / "labels.csv", "--unlabelled", data / "unlabelled", "--gsd", GSD]
        pscnn("train", *inputs, "--preset", preset, *settings, "--out", run, "--overwrite")
        minutes = sum(read_json(path).get("seconds", 0) for path in (run / "stages").iterdir()) / 60
        show(run=name, minutes=minutes)

        def truth(split: str) -> list[object]:
            return ["--images", data / split / "images", "--truth", data / split / "masks", "--gsd", GSD]

        for split, precision in (("val", "auto"), ("test", "auto"), ("test", "float32")):
            if preset == "default" and (precision == "auto" or name.startswith("seed")):
                scores = out / f"{name}-{split}-{precision}"
                pscnn(
                    "evaluate", "--model", run, *truth(split), "--precision", precision, "--out", scores
                )
                metrics = read_json(scores / "metrics.json")
                show(
                    run=name,
                    split=split,
                    precision=precision,
                    f=metrics["panel_tiles"]["f"],
                    **metrics["whole_image"],
                )
        if name in COMPARED:
            pscnn("compare", "--run", run, *truth("test"), "--out", out / f"{name}-table")
            for method, scores in read_json(out / f"{name}-table/metrics.json")["methods"].items():
                show(run=name, method=method, **scores["panel_tiles"], **scores["whole_image"])


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:] or list(EXPERIMENTS))
