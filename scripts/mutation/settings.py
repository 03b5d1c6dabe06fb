"""Reads tests/mutants.toml."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


class Failure(Exception):
    """The run cannot go on, for a reason that the user can correct."""


@dataclass(frozen=True)
class Scope:
    name: str
    files: list[str]
    # The modules of tests/suite whose tests take part, besides the unit tests of the files' crates.
    suites: list[str]
    # With none, ignored tests stay out.
    servers: list[str]


@dataclass(frozen=True)
class Extra:
    """A mutant that cargo-mutants does not make."""

    file: str
    what: str
    original: str
    replacement: str


@dataclass(frozen=True)
class Settings:
    scopes: dict[str, Scope]
    skipped_mutants: list[str]
    skipped_tests: list[str]
    extras: list[Extra]
    # The reason, by the mutant's name.
    harmless: dict[str, str]

    @staticmethod
    def read() -> "Settings":
        table = tomllib.loads((ROOT / "tests/mutants.toml").read_text())
        return Settings(
            scopes={name: Scope(name, **scope) for name, scope in table["scopes"].items()},
            skipped_mutants=table["skipped_mutants"],
            skipped_tests=table["skipped_tests"],
            extras=[Extra(**extra) for extra in table.get("extra", [])],
            harmless={
                f"{file}: {change}": reason
                for file, reasons in table.get("harmless", {}).items()
                for change, reason in reasons.items()
            },
        )
