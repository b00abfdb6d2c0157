"""The verdicts on a pair or a frame. They are saved in motion files, so the words are fixed."""

OK = "ok"
BLANK = "blank"
SATURATED = "saturated"
NOISE = "noise"
DEFOCUSED = "defocused"
NO_MATCH = "no match"
UNDERDETERMINED = "underdetermined"
AMBIGUOUS = "ambiguous"
TOO_FAR = "beyond max_shift"

USABLE = (OK,)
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
)


class MotionWarning(UserWarning):
    """An estimate finished, but some frames were flagged or a setting looks wrong."""
