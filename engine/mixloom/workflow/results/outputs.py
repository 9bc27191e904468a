"""Bringing the results folder and its lock file up to date after a run."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mixloom.cache.store import Store
from mixloom.cache.turns import Turns
from mixloom.errors import MixloomError, StorageError
from mixloom.files.access import without_length_limit, write_atomically
from mixloom.files.digests import digest, digest_or_none
from mixloom.workflow.results import lock, seal
from mixloom.workflow.results.folder import ResultsFolder
from mixloom.workflow.results.formats import Content, ResultFiles
from mixloom.workflow.run.runner import Outcome
from mixloom.workflow.spec.calls import files_of
from mixloom.workflow.spec.graph import Workflow

REPORT = seal.NAME
_REPORT_OF_0_2 = b"The file mixloom.lock beside this page has the full record"

Lock = dict[str, Any]


def write_outputs(
    workflow: Workflow,
    outcomes: dict[str, Outcome],
    store: Store,
    out: Path,
    report: Callable[[Lock], str] | None = None,
) -> Path | None:
    """Each result, the report and the lock file. What is in place already is left alone.

    Gives the workflow that last used the folder, if that is another one.
    """
    try:
        with Turns(store) as turns:
            turns.take(str(out.resolve()))
            last = lock.owner_of(out / lock.NAME)
            _update(workflow, outcomes, store, without_length_limit(out), report)
            return None if last == workflow.path.resolve() else last
    except OSError as error:
        raise StorageError(f"{out}: cannot be written: {error.strerror}.") from error


def _update(
    workflow: Workflow,
    outcomes: dict[str, Outcome],
    store: Store,
    out: Path,
    report: Callable[[Lock], str] | None,
) -> None:
    own_lock = lock.file_for(workflow.path, out)
    if lock.is_foreign(out / lock.NAME):
        raise StorageError(
            f"{out / lock.NAME} was not written by Mixloom, and the lock file would overwrite it. "
            "Move it, or choose another folder for the results. The steps that ran are cached."
        )
    # 1. The lock's lines: those of this run, and any earlier ones that still hold.
    earlier = lock.read_or_empty(own_lock)
    before = earlier["steps"]
    steps = {
        name: lock.entry(each, store, before.get(name, {}), outcomes, out)
        for name, each in outcomes.items()
    }
    steps = _with_those_still_current(workflow, steps, before, store, out)
    folder = _folder(workflow, outcomes, own_lock, earlier)
    whole = lock.header(workflow, out) | {"outputs": {}, "steps": steps}
    # 2. The files of each result that is not in place.
    contents: dict[str, dict[str, Content]] = {}
    for name, outcome in outcomes.items():
        old = before.get(name, {})
        # Other code may write further files for the same result.
        is_same = all(old.get(part) == steps[name].get(part) for part in ("result", "plugins"))
        files = old.get("outputs") if is_same and earlier.get("engine") == whole["engine"] else None
        steps[name]["outputs"] = files or {}
        is_a_workflow = outcome.task.fields is not None  # whose steps have files of their own
        if outcome.receipt and not is_a_workflow and not (files and folder.holds(files)):
            contents[name] = ResultFiles(name, outcome.receipt, store).contents()
    new = {file: content for each in contents.values() for file, content in each.items()}
    # 3. The report. An earlier one stays as long as it fits.
    if report:
        page = seal.sealed(report(whole).encode(errors="backslashreplace"))
        new[REPORT] = lambda: [page]
    elif lock.is_same_report(earlier, whole):
        whole["outputs"] = _shared_files(earlier, out)
    # 4. Write them, and last the lock file, which lists them.
    kept = (each["outputs"] for name, each in steps.items() if name not in contents)
    written = folder.update(new, [*whole["outputs"], *(file for files in kept for file in files)])
    for name, files in contents.items():
        steps[name]["outputs"] = {file: written[file] for file in files if file in written}
    if REPORT in written:
        whole["outputs"] = {REPORT: written[REPORT]}
    _write_lock(whole, own_lock)
    folder.close()


def _folder(
    workflow: Workflow, outcomes: dict[str, Outcome], own_lock: Path, earlier: Lock
) -> ResultsFolder:
    """With all that is known of whose its files are."""
    out = own_lock.parent
    inputs = files_of(workflow)
    reads = (key for each in outcomes.values() if each.receipt for key in each.receipt.reads)
    inputs += [Path(key.removeprefix("file:")) for key in reads if key.startswith("file:")]
    others = [lock.read_or_empty(each) for each in out.glob("mixloom*.lock") if each != own_lock]
    own, doubt = list(_manifest(earlier, out).items()), ""
    if "format" not in earlier:
        own = lock.salvaged_files(own_lock)
        doubt = f"{own_lock.name} is {'damaged' if own_lock.exists() else 'missing'}"
    return ResultsFolder(out, own, [_manifest(each, out) for each in others], inputs, doubt)


def _with_those_still_current(
    workflow: Workflow, steps: Lock, before: Lock, store: Store, out: Path
) -> Lock:
    """After a partial run, the other steps stay, unless something that they depend on changed."""
    if before.keys() <= steps.keys():
        return steps
    steps = dict(steps)
    results = {name: each["result"] for name, each in steps.items() if each["result"]}
    with suppress(MixloomError):  # a matrix can no longer be drawn, so its instances are unknown
        for stage in workflow.in_stages((), results, lambda name: store.get(results[name])):
            for name, task in stage.items():
                if (
                    name in before
                    and name not in steps
                    and lock.still_holds(task, before, results, store, out)
                ):
                    steps[name] = {"outputs": {}} | before[name]
                    results[name] = before[name]["result"]
    return {name: steps[name] for name in workflow.tasks if name in steps} | steps


def _manifest(earlier: Lock, out: Path) -> dict[str, str]:
    files = (each.get("outputs", {}) for each in earlier["steps"].values())
    return {name: sha for each in files for name, sha in each.items()} | _shared_files(earlier, out)


def _shared_files(earlier: Lock, out: Path) -> dict[str, str]:
    """Those of the whole run. Release 0.2 did not list its report, which is known by its text."""
    if "outputs" in earlier:
        return dict(earlier["outputs"])
    with suppress(OSError):
        if _REPORT_OF_0_2 in (page := (out / REPORT).read_bytes()):
            return {REPORT: digest(page)}
    return {}


def _write_lock(whole: Lock, own_lock: Path) -> None:
    """The latest run has the usual name. Another workflow's lock file is kept beside it."""
    usual = own_lock.with_name(lock.NAME)
    if own_lock != usual and (other := lock.owner_of(usual)):
        usual.replace(lock.spare_file(other, usual.parent))
    text = lock.dumps(whole).encode()
    if digest_or_none(usual) != digest(text):
        write_atomically(usual, text)
    if own_lock != usual:
        own_lock.unlink(missing_ok=True)
