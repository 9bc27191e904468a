"""docs/steps.md follows the steps' signatures. Run this file to rewrite it."""

from itertools import groupby
from pathlib import Path
from typing import Literal, get_args, get_origin

from mixloom.registry import active_registry
from mixloom.steps.step import find_step

PAGE = Path(__file__).parent.parent / "docs" / "steps.md"
TOP = """# Steps

Each step is a value for `use:` in a workflow, and a function of `mixloom`, though `collect` needs
a workflow's sweep to gather. Arguments in bold are required. `mixloom help NAME` adds their types,
and `help(ml.NAME)` an example.
"""
# Each section's title, and the plugins whose steps it has. All plots stand together, at the end.
SECTIONS = {
    "Querying a law": ["queries", "poisson_sum"],
    "Fitting": ["fitting", "unmix"],
    "Posteriors and meta-analysis": ["bayes", "meta_analysis"],
    "Approximating": ["compress", "direct", "supnorm", "compare"],
    "Tables and studies": ["tables", "collect"],
    "Plots": ["plots"],
}


def words_in(annotation):
    """The words that an annotation allows, as `Literal["wald", "profile"] | None` does."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [word for part in get_args(annotation) for word in words_in(part)]


def argument(parameter):
    """Its item in a list, as its head and its meaning."""
    if parameter.required:
        head = f"**`{parameter.name}`**"
    elif parameter.default is None or parameter.default == "":
        head = f"`{parameter.name}`"
    else:
        head = f"`{parameter.name}={parameter.default_text}`"
    meaning, words = parameter.description, words_in(parameter.annotation)
    is_named = (word == parameter.default or f"`{word}`" in meaning for word in words)
    if not all(is_named) and parameter.name != "tau_prior":  # its page explains those names
        meaning += f" It takes {', '.join(f'`{word}`' for word in words)}."
    return head, meaning


def as_list(arguments):
    """Neighbours that have one meaning share an item."""
    alike = groupby(arguments, key=lambda each: each[1])
    return "".join(f"- {', '.join(head for head, _ in run)}: {text}\n" for text, run in alike)


def entry(step, shared=()):
    own = [each for each in map(argument, step.parameters.values()) if each not in shared]
    return f"### `{step.name}`\n\n{step.description}\n\n{as_list(own)}".rstrip() + "\n"


def section_of(step):
    plugin = "plots" if step.name.startswith("plot_") else step.plugin.split(".")[1]
    return next(title for title, plugins in SECTIONS.items() if plugin in plugins)


def page():
    steps = map(find_step, sorted(active_registry().steps))
    steps = [step for step in steps if step.plugin.startswith("mixloom_plugins.")]
    plots = [[*map(argument, x.parameters.values())] for x in steps if x.name.startswith("plot_")]
    shared = [each for each in plots[0] if all(each in plot for plot in plots)]
    parts = [TOP]
    for title in SECTIONS:
        parts.append(f"## {title}\n")
        if title == "Plots":
            parts.append(f"Every plot takes these arguments, beside its own.\n\n{as_list(shared)}")
        hidden = shared if title == "Plots" else ()
        parts += [entry(step, hidden) for step in steps if section_of(step) == title]
    return "\n".join(parts)


def test_the_page_is_current():
    assert PAGE.read_text("utf-8") == page()


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
