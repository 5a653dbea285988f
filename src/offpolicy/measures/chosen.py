"""Holds the measures that an experiment asks for."""

from dataclasses import dataclass

from offpolicy.measures.custom import CustomMeasure, Ranks


@dataclass(frozen=True)
class ChosenMeasures:
    """Names what an experiment measures, and the one measure that selects its winners."""

    names: tuple[str, ...]  # The built-in ones in the catalogue's order, and then the user's.
    select_by: str
    custom: dict[str, CustomMeasure]

    @property
    def built_in(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.custom)

    @property
    def compiled(self) -> tuple[str, ...]:
        """Returns the measures that a kernel takes. It needs one at least, to notice divergence."""
        return self.built_in or ("weight_norm",)

    def read_by_custom(self, ranks: Ranks) -> Ranks:
        """Returns w, and those of a rule's other variables that the user's measures may read."""
        measures = self.custom.values()
        read = {
            name: rank for name, rank in ranks.items() if any(m.may_read(name) for m in measures)
        }
        return {"w": 1} | read
