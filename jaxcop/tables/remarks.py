"""What the user is told about the reading of a table."""

from dataclasses import dataclass, field

from jaxcop.fitting.columns.advice import Caution, Guess, warn


@dataclass
class Remarks:
    """Sentences for the user. Each is raised once as a warning, and kept for the result's notes."""

    sentences: list[str] = field(default_factory=list)

    def guess(self, sentence: str) -> None:
        """Tell of something that the file left open, and that a rule settled."""
        self._tell(sentence, Guess)

    def caution(self, *sentences: str) -> None:
        """Tell of things that may make the result wrong."""
        for sentence in sentences:
            self._tell(sentence, Caution)

    def _tell(self, sentence: str, category: type[UserWarning]) -> None:
        if sentence not in self.sentences:
            self.sentences.append(sentence)
            warn(sentence, category)
