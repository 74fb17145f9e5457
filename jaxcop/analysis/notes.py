"""Sentences on how the ties and weights of a sample were treated, and on what may be amiss."""

from jaxcop.families.cells import Cells

# Beyond these limits, 95% intervals covered under 93% in simulations.
_FEW_OTHER_ROWS = 50
_FEW_EFFECTIVE_ROWS = 200
_UNEVEN = 1.5
_TOO_SMALL = "so the standard errors may be too small."


def sample_notes(cells: Cells, n: int, interval_rows: int) -> list[str]:
    notes = []
    if cells.separated().item():
        notes.append("The columns are completely separated, so the fits are on a bound.")
    if interval_rows:
        notes.append(
            f"{interval_rows:,} of the {n:,} rows hold a tied value that is taken as an interval."
        )
        others = round(n * (1 - max(cells.x_places.width.max(), cells.y_places.width.max())))
        if others < _FEW_OTHER_ROWS:
            notes.append(f"One value holds all but {others} of the rows, {_TOO_SMALL}")
    if cells.square is not None:
        design_effect = cells.design_effects().item()
        notes.append(
            f"The sampling weights have a design effect of {design_effect:.2f}. "
            "The standard errors and the AIC allow for them; there is no BIC."
        )
        worth = n / design_effect
        if design_effect > _UNEVEN and worth < _FEW_EFFECTIVE_ROWS:
            notes.append(f"The sample is worth only about {worth:.0f} rows, {_TOO_SMALL}")
    return notes
