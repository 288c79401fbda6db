"""`pscnn review`: say yes or no to a map's candidates, on a page or from Python."""

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.review.results import FinishedMap
from pscnn_ray.review.review import Review


def open_review(folder: files.PathLike, *, seed: int | None = None) -> Review:
    """The review of a map: `next`, `answer` and `save`. A `seed` fixes the random sample."""
    finished = FinishedMap.open(files.resolve(folder))
    finished.require_candidates()
    finished.require_imagery()
    review = Review(finished, seed)
    if not len(review.candidates):
        raise InputError(
            f"{finished.stored.out}: has no candidates, so there is nothing to review (if the "
            "imagery shows panels, check its resolution, or label some as points and train a model)"
        )
    return review


def serve_review(folder: files.PathLike, *, port: int = 0, browser: bool = True) -> None:
    """Serve the page until Ctrl-C. Port 0 is any that is free."""
    from pscnn_ray.review.server import serve

    serve(open_review(folder), port, browser)
