"""Lists the tests of a build, and runs one with some mutants switched on."""

import os
import re
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

from build import Build, Program
from listing import Mutant
from settings import Scope

# Without optimisation, a function's frame has room for the variables of all its bodies.
STACK_BYTES = 128 << 20
# On a disk, tests spend much of their time waiting for SQLite's writes.
MEMORY_FOLDER = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None


@dataclass(frozen=True)
class Test:
    program: Program
    path: str
    needs_server: bool

    @property
    def name(self) -> str:
        return f"{self.program.folder.name}/{self.path}"


class Outcome(Enum):
    PASSED = auto()
    FAILED = auto()
    TIMED_OUT = auto()


@dataclass(frozen=True)
class Run:
    outcome: Outcome
    seconds: float
    # The names of the mutated functions that it called.
    reached: set[str]
    output: str


class Harness:
    def __init__(self, build: Build, keys: Path) -> None:
        self.build, self.keys = build, keys
        keys.mkdir(exist_ok=True)

    def tests(self, scope: Scope, skipped: list[str]) -> list[Test]:
        found = []
        for program in self.build.programs:
            paths, ignored = listed(program), set(listed(program, "--ignored"))
            for path in paths:
                in_scope = program.folder.name != "tests" or path.split("::")[0] in scope.suites
                # Where the mock runs a test too, the real Keycloak would only take longer.
                has_mock = path in ignored and path.rpartition("::")[0] + "::mock" in paths
                can_run = path not in ignored or bool(scope.servers) and not has_mock
                if in_scope and can_run and not any(re.search(pattern, path) for pattern in skipped):
                    found.append(Test(program, path, path in ignored))
        return found

    def run(self, test: Test, mutants: list[Mutant], limit: float) -> Run:
        # A test that is killed leaves its files behind, so each has a folder of its own.
        with tempfile.TemporaryDirectory(dir=MEMORY_FOLDER) as folder, tempfile.TemporaryFile() as output:
            trace = Path(folder, "trace")
            trace.touch()
            variables = {
                "MUTANTS": ",".join(map(self.build.switch_for, mutants)),
                "MUTANTS_TRACE": str(trace),
                "MUTANTS_KEYS": str(self.keys),
                "RUST_MIN_STACK": str(STACK_BYTES),
                "RUST_BACKTRACE": "0",
                "TMPDIR": folder,
            }
            started = time.monotonic()
            process = subprocess.Popen(
                [test.program.path, "--include-ignored", "--exact", test.path],
                cwd=test.program.folder,
                env=os.environ | variables,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            try:
                outcome = Outcome.FAILED if process.wait(limit) else Outcome.PASSED
            except subprocess.TimeoutExpired:
                outcome = Outcome.TIMED_OUT
            finally:
                # The servers that the test has started go with it.
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
            reached = {self.build.functions[int(number)].name for number in trace.read_text().split()}
            output.seek(0)
            return Run(outcome, time.monotonic() - started, reached, output.read(20_000).decode(errors="replace"))


def listed(program: Program, *options: str) -> list[str]:
    command = [str(program.path), "--list", "--format=terse", *options]
    lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    return [line.removesuffix(": test") for line in lines]
