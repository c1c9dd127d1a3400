"""The weight of time in a film's TV."""

from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchtv.common.checks import check_finite
from torchtv.common.tensors import as_float, divide
from torchtv.regularizers.tv import TV

# Fitted on the films of `benchmarks.peers`. A still background hides how fast its objects move,
# so even the stillest film gets a weight that does not smear them.
_UNKNOWN_MOTION, _AT_ONE_PIXEL, _STILL = 0.1, 0.3, 0.3
_WINDOW = 6  # averages out a rough film's flicker, which would pass for motion


def shows_motion(shape: tuple[int, ...]) -> bool:
    return len(shape) >= 3 and shape[-3] >= 2 and min(shape[-2:]) > _WINDOW


def video_tv(rough: Tensor | None = None) -> TV:
    """TV for films `(..., T, H, W)`, in which time counts for less the faster the scene moves.

    `rough` is a first reconstruction, whose motion is measured; a batch shares one weight. Without
    it, the weight suits that first reconstruction.

    >>> still = torchtv.phantom(32).expand(4, 32, 32)
    >>> torchtv.video_tv(still).axis_weights
    (0.3, 1.0, 1.0)
    """
    weight = _UNKNOWN_MOTION
    if rough is not None:
        rough = as_float(rough, "rough").detach()
        if not shows_motion(rough.shape):
            raise ValueError(
                f"rough must be a film (..., T, H, W) with at least 2 frames of {_WINDOW + 1} x "
                f"{_WINDOW + 1} pixels, got shape {tuple(rough.shape)}"
            )
        check_finite(rough, "rough")
        films = (rough.abs() if rough.is_complex() else rough).reshape(-1, *rough.shape[-3:])
        films = avg_pool2d(divide(films, films.abs().amax()), _WINDOW, 1)
        time, down, across = (films.diff(dim=axis).square().mean() for axis in (1, 2, 3))
        # What moves by v pixels a frame changes v times as fast in time as in space.
        squared_speed = divide(time, down + across)
        weight = min(float(_AT_ONE_PIXEL / squared_speed), _STILL)
    return TV(boundary="neumann", axis_weights=(weight, 1.0, 1.0))
