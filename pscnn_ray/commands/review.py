"""`pscnn review`: correct a map and check a sample of its ground, on a page or from Python."""

from pscnn_ray import files
from pscnn_ray.inventory.finished import FinishedMap
from pscnn_ray.inventory.results import warn_of_left_out
from pscnn_ray.review.review import Review
from pscnn_ray.runtime.console import Console
from pscnn_ray.store.migrations import require_candidates


def open_review(folder: files.PathLike, *, seed: int | None = None) -> Review:
    """The review of a map: `next`, `answer`, `draw`, `squares`, `confirm` and `save`.

    A `seed` fixes the random sample of squares.
    """
    finished = FinishedMap.open(files.resolve(folder))
    require_candidates(finished.stored)
    finished.require_imagery()
    review = Review(finished, seed)
    warn_of_left_out(Console(), review.inventory.left_out)
    return review


def serve_review(folder: files.PathLike, *, port: int = 0, browser: bool = True) -> None:
    """Serve the page until Ctrl-C. Port 0 is any that is free."""
    from pscnn_ray.review.server import serve

    review = open_review(folder)
    serve(review, port, browser)
