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
    #: True for patterns of light and shade, which a bench may show inverted.
    shows_light: bool = False
    #: True if the first axis of its images is time.
    is_film: bool = False
    #: The kinds of slip that the caller has ruled out, by stating a value.
    stated: frozenset[str] = frozenset()
    #: The readings in a row that one part of the image gives, as a block does; None for all.
    group: int | None = None
    #: The coils that read the same points, along the first axis of the measurements.
    receivers: int = 1

    @property
    def is_random(self) -> bool:
        """Whether neighbouring readings may be unrelated, so that noise does not stand out."""
        return self.incoherent or self.raw_patterns or self.leaves_holes or self.is_film

    def stating(self, *kinds: str) -> "Traits":
        return self._replace(stated=self.stated | {*kinds})
