"""How much work a step was: its time, and a simulation study's replicates."""

from mixloom.workflow.run.runner import Outcome

# In seconds.
_SHORTEST = 0.01
_MINUTE = 60
_HOUR = 3600


def time_taken(outcomes: list[Outcome]) -> tuple[str, str]:
    """The total over a step's instances, and a remark on it."""
    receipts = [each.receipt for each in outcomes if each.receipt]
    if not receipts:
        return "", "failed" if any(each.failure for each in outcomes) else "skipped"
    count, cached = len(outcomes), sum(each.status == "cached" for each in outcomes)
    remarks = []
    if count > 1:
        some = f"{len(receipts):,} of " * (len(receipts) < count)
        remarks.append(f"total of {some}{count:,} instances")
    if cached:
        which = "cached" if cached == len(receipts) else f"{cached:,} cached"
        remarks.append(f"{which}, with the time of the run that computed it")
    return _duration(sum(each.seconds for each in receipts)), "; ".join(remarks)


def _duration(seconds: float) -> str:
    if seconds < _SHORTEST:
        return f"under {_SHORTEST} s"
    if seconds < _MINUTE:
        return f"{seconds:.2f} s"
    return f"{seconds / _MINUTE:.1f} min" if seconds < _HOUR else f"{seconds / _HOUR:.1f} h"


def replicates(outcomes: list[Outcome]) -> str:
    """Such as "500 replicates in each of 12 instances". Empty for a step that is no study."""
    sizes = [len(each.task.replicates) for each in outcomes if each.task.replicates is not None]
    if not sizes:
        return ""
    fewest, most = min(sizes), max(sizes)
    text = f"{fewest:,} to " * (fewest < most) + f"{most:,} replicate{'s' * (most != 1)}"
    return text + f" in each of {len(sizes):,} instances" * (len(sizes) > 1)
