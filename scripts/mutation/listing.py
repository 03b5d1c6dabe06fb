"""Asks cargo-mutants for the mutants of a scope, and names them without line numbers."""

import hashlib
import json
import re
import subprocess
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from rewrite import Edit, Function
from settings import ROOT, Extra, Failure, Scope, Settings


@dataclass(frozen=True)
class Mutant:
    file: str
    line: int
    change: str
    edit: Edit
    # None in a constant.
    function: Function | None

    @property
    def name(self) -> str:
        return f"{self.file}: {self.change}"

    @cached_property
    def key(self) -> str:
        """Results are stored under this, so that they end when the function changes."""
        body = self.function.body if self.function else ""
        return hashlib.sha256((self.name + body).encode()).hexdigest()[:16]


def mutants_of(scope: Scope, settings: Settings) -> list[Mutant]:
    for pattern in (expanded for pattern in scope.files for expanded in without_braces(pattern)):
        if not any(ROOT.glob(pattern)):
            raise Failure(f"tests/mutants.toml names {pattern}, which does not exist")
    command = ["cargo", "mutants", "--list", "--json", "--no-config", "--no-shuffle", "--workspace"]
    command += [f"--file={pattern}" for pattern in scope.files]
    entries = json.loads(subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)
    listed = [parse(entry) for entry in entries]
    mutants = [
        mutant
        for mutant, entry in zip(listed, entries)
        if not any(re.search(pattern, entry["name"]) for pattern in settings.skipped_mutants)
    ]
    files = {mutant.file for mutant in listed}
    mutants += [place(extra, listed) for extra in settings.extras if extra.file in files]
    return numbered(mutants)


def without_braces(pattern: str) -> list[str]:
    before, *rest = re.split("[{}]", pattern)
    return [before + choice + rest[1] for choice in rest[0].split(",")] if rest else [pattern]


def parse(entry: dict[str, Any]) -> Mutant:
    source = (ROOT / entry["file"]).read_text()
    lines = source.split("\n")

    def offset(position: dict[str, int]) -> int:
        return sum(len(line) + 1 for line in lines[: position["line"] - 1]) + position["column"] - 1

    edit = Edit(offset(entry["span"]["start"]), offset(entry["span"]["end"]), entry["replacement"])
    line, function = entry["span"]["start"]["line"], None
    if found := entry["function"]:
        start, end = offset(found["span"]["start"]), offset(found["span"]["end"])
        function = Function.at(source, start, end, f"{entry['file']}: {found['function_name']}")

    owner = found["function_name"] if found else "const"
    if entry["genre"] == "FnValue":
        change = f"return {edit.text}"
    elif entry["genre"].endswith("Operator"):
        # The whole line, since a function may have the operator many times.
        before, after = source[: edit.start].rpartition("\n")[2], source[edit.end :].partition("\n")[0]
        change = f"{before}[{source[edit.start : edit.end]} => {edit.text}]{after}".strip()
    else:
        change = entry["name"].split(": ", 1)[1].removesuffix(f" in {owner}")
    return Mutant(entry["file"], line, f"{owner}: {change}", edit, function)


def place(extra: Extra, listed: list[Mutant]) -> Mutant:
    source = (ROOT / extra.file).read_text()
    start = source.find(extra.original)
    functions = (mutant.function for mutant in listed if mutant.file == extra.file and mutant.function)
    function = next((function for function in functions if function.contains(start)), None)
    if source.count(extra.original) != 1 or not function:
        raise Failure(f"{extra.file} must have `{extra.original}` once, in a function; see tests/mutants.toml")
    edit = Edit(start, start + len(extra.original), extra.replacement)
    return Mutant(extra.file, source.count("\n", 0, start) + 1, f"extra: {extra.what}", edit, function)


def numbered(mutants: list[Mutant]) -> list[Mutant]:
    """Tells apart the mutants that would have one name."""
    seen: Counter[str] = Counter()
    result = []
    for mutant in mutants:
        seen[mutant.name] += 1
        count = seen[mutant.name]
        result.append(replace(mutant, change=f"{mutant.change} #{count}") if count > 1 else mutant)
    return result
