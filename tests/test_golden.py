"""What users stored in each released format still opens. The files themselves never change."""

import json
import math
import pickle
import re
import shutil
from pathlib import Path

import pytest
from tests.comparing import approx

import mixloom as ml
from mixloom.cache.store import Store

GOLDEN = Path(__file__).parent / "golden" / "v1"
SAVED = sorted(GOLDEN.parent.glob("*/saved/*.json"))


@pytest.fixture
def stored(project):
    shutil.copytree(GOLDEN, project.folder, dirs_exist_ok=True)
    return project


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_saved_values(path, tmp_path):
    value = ml.load(path)
    ml.save(value, tmp_path / "again.json")
    assert types_in(tmp_path / "again.json") == types_in(path)
    if path.stem in (cdf := json.loads((path.parents[1] / "cdf.json").read_text())):
        law = getattr(value, "mu", None) or getattr(value, "tau", value)
        at = 1.25 if law.dim == 1 else [1.25] * law.dim
        assert law.cdf(at) == approx(cdf[path.stem], rel=1e-8)


def types_in(path):
    return set(re.findall(r'"type": ?"(\w+)"', path.read_text("utf-8")))


def test_every_storable_type_has_a_golden_file(root):
    sources = [*root.glob("engine/**/*.py"), *root.glob("plugins/mixloom_plugins/**/*.py")]
    text = "".join(path.read_text("utf-8") for path in sources)
    covered = set().union(*map(types_in, GOLDEN.parent.glob("*/saved/*.json")))
    assert set(re.findall(r'@storable\("(\w+)"', text)) - covered == set()


def test_the_workflow_reproduces_its_lock_file(stored):
    result = stored.call("verify", "mixloom.lock", "--json")
    assert result.exit_code == 0, result.output
    assert len(json.loads(result.stdout)["steps"]) == 6


def test_the_cache(stored):
    store, found = Store(Path("cache")), set()
    for path in Path("cache").rglob("metadata.json"):
        receipt = store.find(json.loads(path.read_text())["input_args"]["key"].strip("'"))
        assert store.get(receipt.result) is not None
        found.add(receipt.result)
    lock = json.loads(Path("mixloom.lock").read_text())
    assert found == {step["result"] for step in lock["steps"].values()}
    assert len(stored.steps("--cache", "cache")) == 6


@pytest.mark.parametrize("release", ["0.3", "0.4", "0.5"])
def test_a_later_workflow_reproduces_its_lock_file(project, release):
    shutil.copytree(GOLDEN.with_name(f"v1-{release}"), project.folder, dirs_exist_ok=True)
    result = project.call("verify", "mixloom.lock", "--json")
    assert result.exit_code == 0, result.output
    assert len(json.loads(result.stdout)["steps"]) == 6


def test_laws_that_were_pickled_before_their_modules_moved():
    laws = pickle.loads((GOLDEN.with_name("v1-0.4-pickles") / "laws.pickle").read_bytes())
    assert len(laws) == 18
    for name, (law, cdf) in laws.items():
        assert law.cdf(1.25) == approx(cdf, rel=1e-8), name


def test_a_saved_fit_keeps_its_model_and_its_data():
    fit = ml.load(GOLDEN.parent / "v1-0.5" / "saved" / "fit_with_groups.json")
    mean = math.exp(fit.parameters["a[y]"] + 0.5**2 / 2)
    assert fit.rows({"arm": "y"}).mean()[0] == approx(mean, rel=1e-8)
    assert fit.latents.group.tolist() == [1, 2, 3]
