"""The examples in the README and the docs run as they are printed."""

import doctest
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mixloom import kit

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(project, page):
    shutil.copytree(ROOT / "workflows", "workflows")
    shutil.copytree(ROOT / "workflows/data", "data")
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("mixloom "):
            assert project.call(*shlex.split(line)[1:]).exit_code == 0, line
    session = doctest.DocTestParser().get_doctest(
        "\n".join(blocks(page, "pycon")), {}, page.name, None, 0
    )
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(session).failed == 0
    plugins = []
    for number, source in enumerate(blocks(page, "python")):
        plugins += ["--plugin", project.write(f"plugin{number}.py", source)]
    assert project.call("plugins", *plugins).exit_code == 0
    for text in blocks(page, "yaml"):
        project.write("workflows/example.yaml", text)
        assert project.steps(*plugins, file="workflows/example.yaml")
    for link in re.findall(r"\]\(([\w./-]+)\)", page.read_text("utf-8")):
        assert (page.parent / link).exists()


def test_the_first_plugin_passes_its_checks(project):
    page = ROOT / "docs" / "plugins.md"
    family, strategy, *_ = blocks(page, "python")
    project.write("my_plugin.py", family + strategy)
    [command], [checks] = blocks(page, "bash"), blocks(page, "py")
    assert project.call(*shlex.split(command)[1:]).exit_code == 0
    subprocess.run([sys.executable, project.write("checks.py", checks)], check=True)


def test_pages_use_every_term_of_the_glossary():
    glossary = ROOT / "docs" / "glossary.md"
    text = " ".join(page.read_text("utf-8") for page in PAGES if page != glossary)
    text = " ".join(text.lower().split())
    terms = re.findall(r"^\| ([\w ]+) \|", glossary.read_text("utf-8"), re.MULTILINE)[1:]
    assert [term for term in terms if not re.search(rf"\b{term.lower()}s?\b", text)] == []


def test_the_page_on_the_kit_has_every_name_that_the_manual_or_the_example_uses():
    page = (ROOT / "docs" / "kit.md").read_text("utf-8")
    pages = [each for each in PAGES if each.name != "upgrading.md"]  # it has the old names
    sources = [*pages, *ROOT.glob("plugins/example/**/*.py")]
    text = "".join(path.read_text("utf-8") for path in sources)
    used = set(re.findall(r"\bkit\.(\w+)", text)) & set(kit.__all__)
    assert "as_compound" in used
    assert used - set(re.findall(r"`(\w+)[`(]", page)) == set()


def test_the_table_of_routes_is_complete():
    sources = [*ROOT.glob("engine/**/*.py"), *ROOT.glob("plugins/mixloom_plugins/**/*.py")]
    assert all(path.read_text("utf-8").startswith('"""') for path in sources)
    text = "".join(path.read_text("utf-8") for path in sources)
    names = set(re.findall(r'(?:[Rr]oute\(\s*|route ?= ?|route_name = )"([^"]+)"', text))
    page = (ROOT / "docs/contributing/architecture.md").read_text("utf-8")
    rows = page.partition("### The routes")[2].partition("## One run")[0].splitlines()
    listed = {
        name for row in rows if row.startswith("| ") for name in row[2:].split(" |")[0].split(", ")
    }
    assert names - listed == set()
    assert all(f'"{name}"' in text for name in listed - {"Route"})
