"""What kind of measurement an operator makes, for the rules that choose μ and when to stop."""

from typing import NamedTuple


class Traits(NamedTuple):
    #: True for random projections, from which no image with few edges can hide.
    incoherent: bool = False
    #: True for patterns whose rows need not be orthogonal, and may share a large mean.
    raw_patterns: bool = False
    #: True if every pixel is measured directly, so that TV is all the work there is.
    direct: bool = False
    #: True if some pixels are not measured at all, so that the prior alone fills them.
    leaves_holes: bool = False
    #: True if nothing lies outside the `coverage`, so that results are 0 there.
    is_empty_outside: bool = False
    is_identity: bool = False
    #: True if the measurements form a picture, whose flat regions show its noise.
    gives_picture: bool = False
    #: The readings in a row that one part of the image gives, as a block does; None for all.
    group: int | None = None
    #: The coils that read the same points, along the first axis of the measurements.
    receivers: int = 1
