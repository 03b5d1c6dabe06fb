"""What a run has found so far. It is kept in a file, so that the next run can go on from there."""

import json
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Baseline:
    """A test's run with no mutant."""

    seconds: float
    reached: list[str]


@dataclass(frozen=True)
class Catch:
    test: str
    by_timeout: bool


class Results:
    """Mutants are known by their key, and tests by their name."""

    def __init__(self, path: Path) -> None:
        stored = json.loads(path.read_text()) if path.exists() else {}
        self.path = path
        # A digest of the sources that the results are for.
        self.sources: str = stored.get("sources", "")
        self.unviable: dict[str, str] = stored.get("unviable", {})
        self.baselines = {test: Baseline(**it) for test, it in stored.get("baselines", {}).items()}
        self.caught = {key: Catch(**it) for key, it in stored.get("caught", {}).items()}
        self.passed: dict[str, list[str]] = stored.get("passed", {})

    def forget_tests(self, names: set[str]) -> None:
        self.baselines = {test: it for test, it in self.baselines.items() if test not in names}
        self.caught = {key: it for key, it in self.caught.items() if it.test not in names}
        self.passed = {key: [test for test in tests if test not in names] for key, tests in self.passed.items()}

    def save(self) -> None:
        draft = self.path.with_suffix(".draft")
        fields = {name: value for name, value in vars(self).items() if name != "path"}
        draft.write_text(json.dumps(fields, default=vars))
        draft.replace(self.path)
