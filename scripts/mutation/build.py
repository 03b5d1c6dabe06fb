"""Builds the tests with every mutant in them, and drops the mutants that do not compile."""

import json
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import scratch
from listing import Mutant
from results import Results
from rewrite import Function, Switch, rewrite
from settings import ROOT, Failure

# The bytes of each mutant, by file and by its number.
Places = dict[str, dict[int, range]]


@dataclass(frozen=True)
class Program:
    """A test binary. cargo would run it in `folder`."""

    path: Path
    folder: Path


@dataclass(frozen=True)
class Build:
    programs: list[Program]
    # The switch knows both by their index.
    functions: list[Function]
    mutants: list[Mutant]

    def switch_for(self, mutant: Mutant) -> str:
        assert mutant.function
        return f"{self.functions.index(mutant.function)}:{self.mutants.index(mutant)}"


def build(mutants: list[Mutant], suites: set[str], target: Path, results: Results) -> Build:
    """Each mutant must be in a function that can switch."""
    folder = target / "mutants/workspace"
    functions = list(dict.fromkeys(mutant.function for mutant in mutants if mutant.function))
    while True:
        sources, places = rewritten(functions, mutants, results)
        scratch.write(folder, sources, suites)
        command = ["cargo", "build", "--quiet", "--workspace", "--all-features", "--test=suite", "--test=unit"]
        command += ["--keep-going", "--message-format=json", f"--target-dir={target}"]
        cargo = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        messages = [json.loads(line) for line in cargo.stdout.splitlines()]
        if cargo.returncode == 0:
            tests = (message for message in messages if message.get("executable") and message["profile"]["test"])
            programs = [Program(Path(test["executable"]), Path(test["manifest_path"]).parent) for test in tests]
            return Build(programs, functions, mutants)

        diagnostics = (message["message"] for message in messages if message["reason"] == "compiler-message")
        errors = [diagnostic for diagnostic in diagnostics if diagnostic["level"] == "error"]
        blamed = {number: error["message"] for error in errors for number in culprits(error, places)}
        if not blamed:
            words = "".join(error["rendered"] for error in errors) or cargo.stderr
            raise Failure(f"the build in {folder} fails, and no mutant is the cause:\n{words}")
        results.unviable |= {mutants[number].key: words for number, words in blamed.items()}
        results.save()
        print(f"{len(blamed)} mutants do not compile; building without them", flush=True)


def rewritten(functions: list[Function], mutants: list[Mutant], results: Results) -> tuple[dict[str, str], Places]:
    switches = {function: Switch(function, number, {}) for number, function in enumerate(functions)}
    by_file: dict[str, dict[Function, Switch]] = {}
    for number, mutant in enumerate(mutants):
        assert mutant.function
        switch = by_file.setdefault(mutant.file, {}).setdefault(mutant.function, switches[mutant.function])
        if mutant.key not in results.unviable:
            switch.edits[number] = mutant.edit
    sources, places = {}, {}
    for file, own in by_file.items():
        sources[file], places[file] = rewrite((ROOT / file).read_text(), list(own.values()))
    return sources, places


def culprits(error: dict[str, Any], places: Places) -> Iterator[int]:
    """The mutant that the error is in, if any. In a macro, that is where the macro is called."""
    for span in error["spans"]:
        is_primary = span["is_primary"]
        while span and is_primary:
            for number, place in places.get(span["file_name"], {}).items():
                if span["byte_start"] in place:
                    yield number
            span = span["expansion"] and span["expansion"]["span"]
