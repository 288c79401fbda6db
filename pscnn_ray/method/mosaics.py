"""Training crops are laid side by side, four to an image.

A network that only ever sees small crops leans on their borders, and is unsure in the middle of a large
roof. Joined crops cost no more, and most of their pixels lie far from a border.
"""

import torch
from torch import Tensor


def joined_in_fours(crops: Tensor) -> Tensor:
    """Join crops shaped (4 N, 3, S, S) into images shaped (N, 3, 2 S, 2 S)."""
    top_left, top_right, bottom_left, bottom_right = crops.chunk(4)
    return torch.cat([torch.cat([top_left, top_right], 3), torch.cat([bottom_left, bottom_right], 3)], 2)


def cut_apart(answers: Tensor) -> Tensor:
    """Cut answers shaped (N, 2 S, 2 S) into (4 N, S, S), in the order of the crops that were joined."""
    return torch.cat([quarter for half in answers.chunk(2, 1) for quarter in half.chunk(2, 2)])
