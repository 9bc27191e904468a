"""A run's errors and warnings, each said once for all the instances of a step that have it."""

from collections.abc import Iterable

from mixloom.workflow.replicates.tabulation import kind_of
from mixloom.workflow.run.runner import Outcome

_MOST_KINDS = 5  # for one step


def errors_of(outcomes: Iterable[Outcome]) -> list[str]:
    return _counted((each, each.failure.message) for each in outcomes if each.failure)


def warnings_of(outcomes: Iterable[Outcome]) -> list[str]:
    return _counted(
        (each, f"{each.task.name}: {message}")
        for each in outcomes
        for message in (each.receipt.warnings if each.receipt else ())
    )


def _counted(messages: Iterable[tuple[Outcome, str]]) -> list[str]:
    steps: dict[str, dict[str, list[str]]] = {}
    for outcome, message in messages:
        task = outcome.task
        kind = kind_of(message.replace(task.name, "")) if task.at else message
        steps.setdefault(task.title, {}).setdefault(kind, []).append(message)
    lines = []
    for title, kinds in steps.items():
        for first, *others in list(kinds.values())[:_MOST_KINDS]:
            cause, newline, excerpt = first.partition("\n")
            count = f" (likewise in {len(others) + 1:,} instances in all)" * bool(others)
            lines.append(cause + count + newline + excerpt)
        if rest := sum(map(len, list(kinds.values())[_MOST_KINDS:])):
            lines.append(f"{title}: and {rest:,} more, of other kinds.")
    return lines
