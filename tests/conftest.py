import json
import textwrap
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import settings

from mixloom.cli import cli

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--exhaustive", action="store_true", help="Also run the cases that CI has no time for."
    )


def pytest_runtest_setup(item):
    if item.get_closest_marker("exhaustive") and not item.config.getoption("exhaustive"):
        pytest.skip("runs with --exhaustive")


@pytest.fixture
def root():
    return Path(__file__).parent.parent


class Project:
    """A folder in which to write files and call the command line."""

    def __init__(self, folder):
        self.folder = folder

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
        return path

    def edit(self, name, old, new):
        text = (self.folder / name).read_text()
        assert old in text
        self.write(name, text.replace(old, new))

    def call(self, *arguments):
        return CliRunner().invoke(cli, [str(each) for each in arguments], catch_exceptions=False)

    def steps(self, *options, file="flow.yaml", status=0):
        result = self.call("run", file, "--json", *options)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout, parse_constant=pytest.fail)["steps"]

    def ran(self, *options, **named):
        return {
            name for name, step in self.steps(*options, **named).items() if step["status"] == "ran"
        }


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Project(tmp_path)
