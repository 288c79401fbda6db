"""Mining finds tiles with panels in the unlabelled imagery, and gives every positive a pseudo label."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from more_itertools import chunked

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.imagery.tiles import Tile, in_parts
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.prefetch import read_ahead
from pscnn_ray.store import tables
from pscnn_ray.store.rows import LabelledRow, MiningPart
from pscnn_ray.store.run import LABELLED_TILES, LABELS_A_PART, Findings, Run
from pscnn_ray.store.versions import read_versioned
from pscnn_ray.training.miner import Miner, receipt_of

# A part's number of tiles lies in this range. Small parts share a small job evenly, and large ones keep
# a large job's files few.
PART_TILES = (512, 4096)
TARGET_PARTS = 64


def plan(
    run: Run, labelled: Sequence[LabelledRow], unlabelled: Survey, empty: Survey
) -> list[MiningPart]:
    """Cut the work into parts: first the user's tiles, then the unlabelled and the empty imagery."""

    def blocks(survey: Survey) -> Iterator[tuple[Tile, int]]:
        every = (
            (b, run.tiling.count(b))
            for s in survey.sources
            for b in run.tiling.blocks(s, survey.covered(s))
        )
        most = run.config.mining.most_tiles
        return _drawn(list(every), most, run.config.seed) if most and survey is unlabelled else every

    budget = int(np.clip(sum(count for _, count in blocks(unlabelled)) // TARGET_PARTS, *PART_TILES))
    parts: list[MiningPart] = []
    for rows in chunked(labelled, LABELS_A_PART):
        parts.append(MiningPart(number=len(parts), labelled=rows, blocks=[], empty=False))
    for survey in (unlabelled, empty):
        for group in in_parts(blocks(survey), budget):
            own = list(map(tables.tile_row, group))
            parts.append(MiningPart(number=len(parts), labelled=[], blocks=own, empty=survey is empty))
    return parts


def _drawn(blocks: list[tuple[Tile, int]], most: int, seed: int) -> Iterator[tuple[Tile, int]]:
    """Choose blocks at random until they hold `most` tiles."""
    order = np.random.default_rng(seed).permutation(len(blocks))
    enough = np.searchsorted(np.cumsum([blocks[n][1] for n in order]), most) + 1
    return (blocks[n] for n in sorted(order[:enough]))


def mine(cluster: Cluster, run: Run, unlabelled: Survey, empty: Survey) -> Findings:
    """Have actors mine the parts that are not done, and add up their receipts."""
    labelled = list(tables.read(run / LABELLED_TILES))
    parts, done = plan(run, labelled, unlabelled, empty), set(files.listing(run / "mining"))
    todo = [part for part in parts if receipt_of(run, part) not in done]
    cluster.pool("Mining", partial(Miner, run), todo)

    counts: Counter[str] = Counter(
        dict.fromkeys(("tiles", "mined", "labelled", "negatives", "empty"), 0)
    )
    scores: dict[str, float] = {}
    rejected: dict[str, str] = {}
    for receipt in read_ahead(read_versioned, (receipt_of(run, part) for part in parts), 16):
        counts.update(receipt["counts"])
        scores |= receipt["scores"]
        rejected |= receipt["rejected"]
    tables.write(
        run / "labels.parquet", [row | {"score": scores[row["id"]]} for row in labelled], tables.LABELS
    )
    if not counts["mined"] + counts["labelled"]:
        raise InputError(
            f"{run.folder}: the classifier found nothing to label (check the labels, or add more)"
        )
    line = (
        f"Mining: {counts['mined']:,} positives in {counts['tiles']:,} unlabelled tiles; "
        f"{counts['mined'] + counts['labelled']:,} pseudo labels, {counts['empty']:,} empty left out"
    )
    return {**counts, "rejected": rejected, "line": line}
