"""What the judge found."""

from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Violation:
    rule: str
    """A safety rule's number, or "chip" or "crash"."""

    kind: str
    """The same for every violation of one sort, such as "fet_temperature"."""

    what: str

    case: str = ""
    """The case that repeats it."""

    def __str__(self) -> str:
        return f"VIOLATION [{self.rule} {self.kind}] {self.what}"


@dataclass
class Verdict:
    violations: list[Violation] = field(default_factory=list)

    reactions_s: dict[str, float] = field(default_factory=dict)
    """By hazard, the longest time until its current had stopped or its alarm was raised."""

    scores: dict[str, float] = field(default_factory=dict)
    """By kind of harm or lost service, the worst that was reached. Above 1 is a violation."""

    simulated_s: float = 0.0
    skipped_s: float = 0.0
    notes: list[str] = field(default_factory=list)

    @property
    def failed(self) -> bool:
        return bool(self.violations)

    def add(self, rule: str, kind: str, what: str) -> None:
        """Only the first of a kind is kept."""
        if all(kind != known.kind for known in self.violations):
            self.violations.append(Violation(rule, kind, what))

    def name_case(self, case: str) -> None:
        self.violations = [replace(each, case=each.case or case) for each in self.violations]

    def merge(self, other: "Verdict") -> None:
        self.violations += other.violations
        self.simulated_s += other.simulated_s
        self.skipped_s += other.skipped_s
        for hazard, seconds in other.reactions_s.items():
            self.note_reaction(hazard, seconds)
        for kind, score in other.scores.items():
            self.note_score(kind, score)

    def breaks(self, wanted: str | None) -> bool:
        """Whether there is a violation of that rule or kind."""
        return any(wanted in (each.rule, each.kind) for each in self.violations)

    def note_reaction(self, hazard: str, seconds: float) -> None:
        self.reactions_s[hazard] = max(seconds, self.reactions_s.get(hazard, 0.0))

    def note_score(self, kind: str, score: float) -> None:
        if score > self.scores.get(kind, 0.0):
            self.scores[kind] = score
