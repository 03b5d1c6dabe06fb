"""Runs the mutation tests. scripts/mutants calls this once the tools and the servers are there."""

import argparse
import hashlib
import os
import re
import signal
import sys
from pathlib import Path

from build import build
from harness import Harness
from listing import Mutant, mutants_of
from report import report
from results import Results
from settings import ROOT, Failure, Settings
from trial import Trial


def parse_arguments(settings: Settings) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/mutants")
    add = parser.add_argument
    add("scopes", nargs="*", metavar="SCOPE", help=f"{', '.join(settings.scopes)}; all by default")
    add("--mutants", type=re.compile, default="", metavar="REGEX", help="try only the mutants with such a name")
    add("--tests", type=re.compile, default="", metavar="REGEX", help="run only the tests with such a name")
    add("--keep", action="store_true", help="keep the results though sources have changed, as after adding tests")
    add("--again", action="store_true", help="forget what the chosen tests have caught and passed")
    add("--alone", action="store_true", help="try each chosen survivor again, with no other mutant switched on")
    add("--build-only", action="store_true", help="stop after the build")
    add("--list-servers", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for name in arguments.scopes:
        if name not in settings.scopes:
            parser.error(f"{name} is not a scope: use {', '.join(settings.scopes)}")
    return arguments


def digest_of_sources() -> str:
    files = sorted(file for folder in ["crates", "tests"] for file in (ROOT / folder).rglob("*.rs"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def open_results(folder: Path, keep: bool) -> Results:
    folder.mkdir(parents=True, exist_ok=True)
    path, sources = folder / "results.json", digest_of_sources()
    if not keep and Results(path).sources != sources:
        path.unlink(missing_ok=True)
    results = Results(path)
    # Kept results stay marked as old, so that a run without the option starts afresh.
    results.sources = results.sources or sources
    return results


def warn_of_stale_reasons(mutants: list[Mutant], results: Results, harmless: dict[str, str]) -> None:
    files = {mutant.file for mutant in mutants}
    surviving = {mutant.name for mutant in mutants if mutant.key not in results.caught}
    for name in harmless:
        if name.partition(": ")[0] in files and name not in surviving:
            print(f"warning: tests/mutants.toml has a reason for what is no survivor: {name}", file=sys.stderr)


def main() -> int:
    settings = Settings.read()
    arguments = parse_arguments(settings)
    scopes = [scope for name, scope in settings.scopes.items() if name in arguments.scopes or not arguments.scopes]
    if arguments.list_servers:
        print(*(server for scope in scopes for server in scope.servers if not arguments.build_only))
        return 0

    target = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
    folder = target / "mutants"
    results = open_results(folder, arguments.keep)
    listed = {scope.name: mutants_of(scope, settings) for scope in scopes}
    everything = [mutant for mutants in listed.values() for mutant in mutants]
    switchable = [mutant for mutant in everything if mutant.function and mutant.function.can_switch]
    print(f"building {len(switchable)} mutants", flush=True)
    built = build(switchable, {suite for scope in scopes for suite in scope.suites}, target, results)
    if arguments.build_only:
        return 0

    harness, survivors = Harness(built, folder / "keys"), 0
    for scope in scopes:
        tests = [test for test in harness.tests(scope, settings.skipped_tests) if arguments.tests.search(test.name)]
        chosen = [mutant for mutant in listed[scope.name] if arguments.mutants.search(mutant.name)]
        viable = [mutant for mutant in chosen if mutant in switchable and mutant.key not in results.unviable]
        if arguments.again:
            results.forget_tests({test.name for test in tests})
        if arguments.alone:
            results.passed |= {mutant.key: [] for mutant in viable}
        Trial(harness, results, largest_group=1 if arguments.alone else 64).run(tests, viable)
        survivors += report(folder / scope.name, chosen, results, settings.harmless)
    warn_of_stale_reasons(everything, results, settings.harmless)
    return 2 if survivors else 0


if __name__ == "__main__":
    # As an exception, the signal also ends the test that is running.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(main())
    except Failure as failure:
        sys.exit(f"error: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)
