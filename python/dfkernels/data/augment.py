"""Random crops and flips of a whole batch, in one gather."""

import torch
import torch.nn.functional as F
from torch import Tensor


def augment(images: Tensor, crop: int, flip: bool, seed: int) -> Tensor:
    """Pads by ``crop`` zeros and cuts the same size out at random; mirrors half of the images."""
    if not crop and not flip:
        return images
    count, channels, height, width = images.shape
    generator = torch.Generator().manual_seed(seed)
    top, left = torch.randint(2 * crop + 1, (2, count, 1), generator=generator)
    ys, xs = top + torch.arange(height), left + torch.arange(width)
    if flip:
        xs = torch.where(torch.rand(count, 1, generator=generator) < 0.5, xs.flip(1), xs)
    places = (ys[:, :, None] * (width + 2 * crop) + xs[:, None]).to(images.device)
    padded = F.pad(images, (crop,) * 4).flatten(2)
    return padded.gather(2, places.view(count, 1, -1).expand(-1, channels, -1)).view(images.shape)
