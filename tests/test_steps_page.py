"""docs/steps.md follows the steps' signatures. Run this file to rewrite it."""

from pathlib import Path

from mixloom.registry import active_registry
from mixloom.steps.step import find_step

PAGE = Path(__file__).parent.parent / "docs" / "steps.md"
TOP = """# Steps

Each is a value for `use:` in a workflow and, except for `collect`, a function of `mixloom`.
`python tests/test_steps_page.py` writes this page from their signatures.
"""


def section(step):
    lines = [f"## `{step.name}`", "", step.description]
    if step.parameters:
        lines += ["", "| Argument | Type | Default | Meaning |", "|---|---|---|---|"]
    for name, each in step.parameters.items():
        default = "required" if each.required else f"`{each.default_text}`"
        meaning = each.description.replace("|", r"\|")
        lines.append(f"| `{name}` | {each.type_text} | {default} | {meaning} |")
    return "\n".join(lines) + "\n"


def page():
    steps = map(find_step, sorted(active_registry().steps))
    built_in = (step for step in steps if step.plugin.startswith("mixloom_plugins."))
    return "\n".join([TOP, *map(section, built_in)])


def test_the_page_is_current():
    assert PAGE.read_text("utf-8") == page()


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
