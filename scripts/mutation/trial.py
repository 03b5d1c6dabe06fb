"""Finds the mutants that each test catches, taking the quickest test first.

Most mutants pass most tests, so a run switches on a group of them, each in another function. A
group that fails is halved, and only a mutant that fails alone is caught. One mutant can hide another
in a group that passes, which may add a survivor but never a catch.
"""

from harness import Harness, Outcome, Run, Test
from listing import Mutant
from results import Baseline, Catch, Results
from settings import Failure

BASELINE_LIMIT = 600


class Trial:
    def __init__(self, harness: Harness, results: Results, largest_group: int) -> None:
        self.harness, self.results, self.largest_group = harness, results, largest_group

    def run(self, tests: list[Test], mutants: list[Mutant]) -> None:
        baselines = self.results.baselines
        for test in tests:
            if test.name not in baselines:
                run = self.unmutated(test)
                baselines[test.name] = Baseline(run.seconds, sorted(run.reached))
                self.results.save()
        for test in sorted(tests, key=lambda test: (test.needs_server, baselines[test.name].seconds)):
            if due := self.due(test, mutants):
                self.try_all(test, due)
                caught = sum(mutant.key in self.results.caught for mutant in due)
                left = sum(mutant.key not in self.results.caught for mutant in mutants)
                print(f"{test.name} caught {caught} of {len(due)}; {left} left", flush=True)

    def unmutated(self, test: Test) -> Run:
        run = self.harness.run(test, [], BASELINE_LIMIT)
        if run.outcome != Outcome.PASSED:
            raise Failure(f"{test.name} fails with no mutant:\n{run.output}")
        return run

    def due(self, test: Test, mutants: list[Mutant]) -> list[Mutant]:
        reached = set(self.results.baselines[test.name].reached)
        return [
            mutant
            for mutant in mutants
            if function_of(mutant) in reached
            and mutant.key not in self.results.caught
            and test.name not in self.results.passed.get(mutant.key, [])
        ]

    def try_all(self, test: Test, due: list[Mutant]) -> None:
        # A mutant that has passed other tests is likely to pass this one, so those go together.
        due = sorted(due, key=lambda mutant: -len(self.results.passed.get(mutant.key, [])))
        size = self.largest_group
        while due:
            one_each: dict[str, Mutant] = {}
            for mutant in due:
                one_each.setdefault(function_of(mutant), mutant)
            group = list(one_each.values())[:size]
            caught = self.try_group(test, group)
            # The best size has about one catch in every other group.
            size = max(1, len(group) // (2 * caught)) if caught else min(2 * size, self.largest_group)
            due = [mutant for mutant in due if mutant not in group]
            self.results.save()

    def try_group(self, test: Test, group: list[Mutant], is_suspect: bool = False) -> int:
        """Returns how many were caught. A suspect group is expected to fail, so it is halved at once."""
        if len(group) == 1:
            return self.try_alone(test, group[0])
        if not is_suspect:
            run = self.harness.run(test, group, limit(test, self.results.baselines[test.name].seconds))
            if run.outcome == Outcome.PASSED:
                hidden = [mutant for mutant in group if function_of(mutant) not in run.reached]
                for mutant in group:
                    if mutant not in hidden:
                        self.note_pass(test, mutant)
                return sum(self.try_alone(test, mutant) for mutant in hidden)
        half = len(group) // 2
        caught = self.try_group(test, group[:half])
        return caught + self.try_group(test, group[half:], is_suspect=not caught and not is_suspect)

    def try_alone(self, test: Test, mutant: Mutant) -> bool:
        outcome = self.harness.run(test, [mutant], limit(test, self.results.baselines[test.name].seconds)).outcome
        # Load or a server may be the cause, so the test must pass without the mutant, and then fail again.
        if outcome == Outcome.TIMED_OUT or outcome == Outcome.FAILED and test.needs_server:
            outcome = self.harness.run(test, [mutant], 3 * limit(test, self.unmutated(test).seconds)).outcome
        if outcome == Outcome.PASSED:
            self.note_pass(test, mutant)
        else:
            self.results.caught[mutant.key] = Catch(test.name, outcome == Outcome.TIMED_OUT)
        return outcome != Outcome.PASSED

    def note_pass(self, test: Test, mutant: Mutant) -> None:
        self.results.passed.setdefault(mutant.key, []).append(test.name)


def limit(test: Test, usual_seconds: float) -> float:
    """A test that is killed leaves its realm on the server, so one with a server gets longer."""
    return (90 if test.needs_server else 5) + 4 * usual_seconds


def function_of(mutant: Mutant) -> str:
    assert mutant.function
    return mutant.function.name
