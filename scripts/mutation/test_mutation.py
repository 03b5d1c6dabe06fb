"""Shows that a rewritten file behaves as each of its mutants, and that a trial blames the right ones."""

import subprocess
import tempfile
import unittest
from pathlib import Path
from typing import cast

from build import Program
from harness import Harness, Outcome, Run, Test
from listing import Mutant
from results import Results
from rewrite import Edit, Function, Switch, rewrite
from trial import Trial

BOTH = """/// A brace in a comment: {, and é.
fn both<'a>(a: bool, b: &'a bool) -> bool {
    let _ = ('}', '\\'', "}\\"", r#""}"#); // }
    a && *b
}"""
SMALL = "fn small() -> impl Iterator<Item = u8> { (0..4).filter(|n| *n < 1) }"
MAIN = 'fn main() { print!("{} {}", both(true, &false), small().count()) }'
SOURCE = "\n".join([BOTH, SMALL, MAIN])


def function(text: str, source: str = SOURCE) -> Function:
    return Function.at(source, source.index(text), source.index(text) + len(text), text)


def edit(original: str, replacement: str) -> Edit:
    return Edit(SOURCE.index(original), SOURCE.index(original) + len(original), replacement)


class Rewriting(unittest.TestCase):
    def test_the_switch_picks_the_body(self) -> None:
        switches = [
            Switch(function(SMALL), 1, {1: edit("< 1", "> 1"), 2: edit("< 1", "!= 1")}),
            Switch(function(BOTH), 0, {0: edit("&&", "||")}),
        ]
        text, places = rewrite(SOURCE, switches)
        self.assertRegex(text.encode()[places[2].start : places[2].stop], rb"^Some\(2\) .* != 1.*,\n$")
        with tempfile.TemporaryDirectory() as folder:
            switch = Path(__file__).resolve().with_name("switch.rs")
            Path(folder, "main.rs").write_text(f'{text}\n#[path = "{switch}"] mod mutant_switch;')
            subprocess.run(["rustc", "--edition=2024", "--cap-lints=allow", "main.rs"], cwd=folder, check=True)
            for mutants, expected in [("", "false 1"), ("0:0", "true 1"), ("1:1", "false 2"), ("0:0,1:2", "true 3")]:
                output = subprocess.check_output([f"{folder}/main"], env={"MUTANTS": mutants}, text=True)
                self.assertEqual(output, expected)

    def test_some_functions_cannot_switch(self) -> None:
        for text, can_switch in [
            ("const fn one() -> u8 { 1 }", False),
            ("fn one() -> impl Copy { 1 }", False),
            ("/// No const fn.\nfn one(_: impl Copy) -> u8 { 1 }", True),
        ]:
            self.assertEqual(function(text, text).can_switch, can_switch, text)


class Scripted:
    """A harness whose one test does what the mutants' names say."""

    def __init__(self, functions: set[str]) -> None:
        self.functions, self.is_loaded = functions, True

    def run(self, test: Test, mutants: list[Mutant], limit: float) -> Run:
        changes = [mutant.change for mutant in mutants]
        outcome, reached = Outcome.PASSED, self.functions
        if "hides" in changes:
            changes, reached = [change for change in changes if change != "hidden"], reached - {"hidden"}
        if "fails" in changes or "hidden" in changes:
            outcome = Outcome.FAILED
        if "hangs" in changes or "slow" in changes and self.is_loaded:
            outcome = Outcome.TIMED_OUT
            self.is_loaded &= changes != ["slow"]
        return Run(outcome, 1, reached, "")


class Trying(unittest.TestCase):
    def caught(self, *changes: str) -> dict[str, bool]:
        mutants = [Mutant("a.rs", 1, change, Edit(0, 0, ""), Function(change, "", "", 0)) for change in changes]
        with tempfile.TemporaryDirectory() as folder:
            results = Results(Path(folder, "results.json"))
            trial = Trial(cast(Harness, Scripted(set(changes))), results, largest_group=8)
            trial.run([Test(Program(Path(), Path()), "test", needs_server=False)], mutants)
            stored = Results(results.path).caught
        return {mutant.change: stored[mutant.key].by_timeout for mutant in mutants if mutant.key in stored}

    def test_only_a_mutant_that_fails_alone_is_caught(self) -> None:
        self.assertEqual(self.caught(*"abcde", "fails", *"fghij", "hangs"), {"fails": False, "hangs": True})

    def test_a_timeout_under_load_is_no_catch(self) -> None:
        self.assertEqual(self.caught("a", "slow"), {})

    def test_a_mutant_that_another_keeps_from_running_is_tried_again(self) -> None:
        self.assertEqual(self.caught("hides", "hidden"), {"hidden": False})


if __name__ == "__main__":
    unittest.main(buffer=True)
