"""What a file says about a column, besides its values."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import pandas as pd

from jaxcop.data.columns.spelling import Level, level_text

Measure: TypeAlias = Literal["nominal", "ordinal", "scale", "unknown"]

# A labelled column of more values than this is a measurement, unless most of them have labels.
_MOST_PARTLY_LABELLED = 10
# Or unless it has up to this many, and labels at both ends, as a rating from 0 to 10 has.
_MOST_WITH_LABELLED_ENDS = 30


@dataclass(frozen=True)
class Declared:
    measure: Measure = "unknown"
    labels: Mapping[Level, str] = field(default_factory=dict)  # by the value that each names
    order_lost: bool = False  # it was saved with an order, which the file does not hold
    # Fields of its `Notation`, if the column was read before, by `read_table`.
    settled: Mapping[str, object] = field(default_factory=dict)

    def label_codes(self) -> dict[str, float | str]:
        """Return the code, a number or letters, of each label. A label that two share gets it added."""
        uses = Counter(self.labels.values())
        return {
            label if uses[label] == 1 else f"{label} ({level_text(number)})": number
            for number, label in self.labels.items()
            if isinstance(number, int | float | str)
        }

    def holds_categories(self, numbers: list[float]) -> bool:
        """Whether these increasing numbers of a labelled column stand for categories."""
        if self.measure != "unknown":
            return self.measure != "scale"
        labelled = [number in self.labels for number in numbers]
        if len(numbers) <= _MOST_PARTLY_LABELLED or sum(labelled) > len(numbers) / 2:
            return True
        return len(numbers) <= _MOST_WITH_LABELLED_ENDS and labelled[0] and labelled[-1]

    def as_categories(self, column: pd.Series) -> pd.Series:
        """Replace codes by their labels. Numbers give them an order, and letters do not."""
        codes = sorted(column.dropna().unique().tolist())
        label_of = {code: label for label, code in self.label_codes().items()}
        labels = set(label_of.values())
        names = []
        for code in codes:
            # An unlabelled 4 must stay apart from another number that has the label "4".
            bare = level_text(code)
            names.append(label_of.get(code, f"{bare}." if bare in labels else bare))
        ordered = column.dtype.kind in "iuf" and self.measure != "nominal"
        categories = pd.Categorical(column, codes, ordered=ordered)
        return pd.Series(categories.rename_categories(names), column.index, name=column.name)
