"""The one rule that puts the size of a misfit into words, for every page and printed verdict.

An estimate is noisy, so the words are those of its whole interval, and never of the estimate alone.
"""

import numpy as np

from jaxcop.results.tabular import GOOD, POOR, VERDICTS, verdicts

SCALE = f"Under {GOOD} is good, and over {POOR} is poor"
# For a table that has estimates and no intervals.
UNGRADED = (
    f"{SCALE}, but an estimate alone cannot say which: "
    "in a few hundred rows, chance can take it from one to the other."
)


def grade(kl: float) -> str:
    """The paper's word for a divergence."""
    return verdicts(np.array([kl])).item()


def grades_within(lower: float, upper: float) -> tuple[str, ...]:
    """The grades that an interval allows, the best first. One that is not a number rules out none."""
    if np.isnan([lower, upper]).any():
        return VERDICTS
    return VERDICTS[VERDICTS.index(grade(lower)) : VERDICTS.index(grade(upper)) + 1]


def in_words(grades: tuple[str, ...]) -> str:
    """What a fit is, if it has one of these grades: "good or borderline", say."""
    return "anything from good to poor" if grades == VERDICTS else " or ".join(grades)


def size_sentence(kl: float, lower: float, upper: float) -> str:
    """An estimate, its 95% interval, and the grades that this allows."""
    grades = grades_within(lower, upper)
    interval = f"95% interval {kl_text(lower)} to {kl_text(upper)}"
    outcome = (
        "this sample cannot tell which it is" if grades == VERDICTS else f"it is {in_words(grades)}"
    )
    return f"Its KL divergence is about {kl_text(kl)} ({interval}). {SCALE}, so {outcome}."


def kl_text(kl: float) -> str:
    """A divergence to two digits, or to more where two would round it onto a threshold."""
    texts = (f"{kl:.{digits}g}" for digits in range(2, 17))
    return next((text for text in texts if float(text) not in (GOOD, POOR)), f"{kl:g}")
