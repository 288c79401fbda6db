"""`pscnn review` corrects a map and checks a sample of its ground, on a page or from Python."""

from pscnn_ray import files
from pscnn_ray.inventory.finished import FinishedMap
from pscnn_ray.inventory.results import warn_of_left_out
from pscnn_ray.review.changes import ChangeReview
from pscnn_ray.review.review import Review
from pscnn_ray.runtime.console import Console
from pscnn_ray.store.migrations.maps import require_candidates
from pscnn_ray.store.output import recorded


def open_review(folder: files.PathLike, *, seed: int | None = None) -> Review | ChangeReview:
    """Open the review of a map, or of the changes between two.

    Args:
        folder: The `out` of `map_images` or of `changes`.
        seed: It fixes the random sample of a map's squares.
    """
    folder = files.resolve(folder)
    if recorded(folder)[0] == "changes":
        return ChangeReview(folder)
    return open_map(folder, seed)


def open_map(folder: str, seed: int | None) -> Review:
    """Open the review of a map, whose imagery must be where and as it was mapped."""
    finished = FinishedMap.open(folder)
    require_candidates(finished.stored)
    finished.require_imagery()
    review = Review(finished, seed)
    warn_of_left_out(Console(), review.inventory.left_out)
    return review


def serve_review(folder: files.PathLike, *, port: int = 0, browser: bool = True) -> None:
    """Serve a review's page until Ctrl-C, and then save it.

    Args:
        folder: The `out` of `map_images` or of `changes`.
        port: The port on this machine. 0 is any that is free.
        browser: Whether to open the page. Its link is printed either way.
    """
    from pscnn_ray.review.server import serve

    review = open_review(folder)
    serve(review, port, browser)
