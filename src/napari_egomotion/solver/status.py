"""The verdicts on a pair or a frame. They are saved in motion files, so the words are fixed."""

OK = "ok"
#: The camera turned as measured, but the pictures do not tell which way it travelled.
UNKNOWN_DIRECTION = "unknown direction"
BLANK = "blank"
SATURATED = "saturated"
NOISE = "noise"
DEFOCUSED = "defocused"
NO_MATCH = "no match"
UNDERDETERMINED = "underdetermined"
AMBIGUOUS = "ambiguous"
TOO_FAR = "beyond max_shift"
#: No overlap matched, and the tile lies where the stage or the layout puts it.
BY_STAGE = "placed by stage"
SET, EXCLUDED = EDITED = "set by user", "excluded by user"

USABLE = (OK, UNKNOWN_DIRECTION, SET, BY_STAGE)
STATUSES = (
    *USABLE,
    BLANK,
    SATURATED,
    NOISE,
    DEFOCUSED,
    NO_MATCH,
    UNDERDETERMINED,
    AMBIGUOUS,
    TOO_FAR,
    EXCLUDED,
)

#: How a step of the camera was found: with one plane, with a depth for each cell, or not at all.
PLANAR, DEPTH, NO_SOLUTION = SOLUTIONS = "planar", "depth", "none"

#: Noise with less than this share of the scene's contrast is a blank frame.
BLANK_CONTRAST = 0.1


class MotionWarning(UserWarning):
    """An estimate finished, but some frames were flagged or a setting looks wrong."""
