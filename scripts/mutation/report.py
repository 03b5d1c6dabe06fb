"""Writes a file for each fate that the mutants of a scope can have, and prints the counts."""

from pathlib import Path

from listing import Mutant
from results import Results

FATES = {
    "inexpressible": "cannot be switched at run time",
    "unviable": "do not compile",
    "caught": "fail a test",
    "timeouts": "make a test hang",
    "harmless": "survive, for a reason in tests/mutants.toml",
    "survivors": "survive with no reason",
}


def fate_of(mutant: Mutant, results: Results, harmless: dict[str, str]) -> tuple[str, str]:
    """Returns the fate, and a remark."""
    if not (mutant.function and mutant.function.can_switch):
        return "inexpressible", "it is in a constant, a const fn, or a function that returns `impl Trait`"
    if mutant.key in results.unviable:
        return "unviable", results.unviable[mutant.key]
    if catch := results.caught.get(mutant.key):
        return "timeouts" if catch.by_timeout else "caught", catch.test
    if mutant.name in harmless:
        return "harmless", harmless[mutant.name]
    return "survivors", f"{len(results.passed.get(mutant.key, []))} tests call its function"


def report(folder: Path, mutants: list[Mutant], results: Results, harmless: dict[str, str]) -> int:
    """Returns the number of survivors with no reason."""
    entries: dict[str, list[str]] = {fate: [] for fate in FATES}
    for mutant in mutants:
        fate, remark = fate_of(mutant, results, harmless)
        entries[fate].append(f"{mutant.file}:{mutant.line}: {mutant.change}\n    {remark}\n")
    folder.mkdir(exist_ok=True)
    print(f"{folder.name}: {len(mutants)} mutants")
    for fate, meaning in FATES.items():
        path = folder / f"{fate}.txt"
        path.write_text("".join(entries[fate]))
        print(f"{len(entries[fate]):6} {meaning} ({path})")
    return len(entries["survivors"])
