"""What a phase solution is worth, in words that a user can act on."""

from enum import IntEnum

#: The ways to solve: the proven chord minimum, the arc minimum, and the published recipe.
METHODS = ("certified", "arc", "truncated")

#: A rival is close if its chi-square is within this of the solution's: odds of less than 90 to 1.
CLOSE_RIVAL = 9.0


class Verdict(IntEnum):
    """The standing of one solution. The numbers are stored in gain tables and never change."""

    NONE = 0
    CLEAR = 1
    AMBIGUOUS = 2
    UNPROVEN = 3
    DROPPED = 4
    CHOSEN = 5

    @property
    def label(self) -> str:
        """One word, for tables and legends."""
        return "unsolved" if self is Verdict.NONE else self.name.lower()

    @property
    def meaning(self) -> str:
        """What was established."""
        return _WORDS[self][0]

    @property
    def advice(self) -> str:
        """What to do about it."""
        return _WORDS[self][1]


_WORDS = {
    Verdict.NONE: (
        "nothing to solve: no baselines close a loop",
        "Lengthen the solution interval or check the flags.",
    ),
    Verdict.CLEAR: (
        "proven and clear: no other phases fit better, and none found come close",
        "Use it, if its signal-to-noise ratio is high enough.",
    ),
    Verdict.AMBIGUOUS: (
        "proven, but very different phases fit almost as well",
        "Improve the model, lengthen the interval, drop the offending baselines or flag the interval.",
    ),
    Verdict.UNPROVEN: (
        "unproven: the best phases found, but others may cost less, by at most the gap",
        "The data are weak or the model is far from the sky: lengthen the interval or improve the model.",
    ),
    Verdict.DROPPED: (
        "solved without its offending baselines, since it had a close rival; other phases fit all the data better",
        "Compare it with the neighbouring times, and choose a minimum or flag the interval if it stands out.",
    ),
    Verdict.CHOSEN: (
        "a minimum that was chosen by hand; other phases fit the data better",
        "Use it, if the neighbouring times or what is known of the sky speak for it.",
    ),
}
