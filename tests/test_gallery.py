"""docs/gallery.md follows the shipped workflows. Run this file to rewrite it and its pictures."""

import sys
import tempfile
import textwrap
from pathlib import Path

from ruamel.yaml import YAML

import mixloom as ml

ROOT = Path(__file__).parent.parent
PAGE, PICTURES = ROOT / "docs" / "gallery.md", ROOT / "docs" / "pictures"
WIDTH, COLOURS = 900, 64  # enough for a page, in a small file
TOP = """# Gallery

`mixloom init NAME` copies one of these workflows and its data to the current folder, and
`mixloom run NAME.yaml --report` runs it.
"""
# For each kind of user: the workflows, each with the step whose figure is shown.
SECTIONS = {
    "Clinical trials and meta-analysis": {
        "meta-analysis": "forest",
        "odds-ratios": "forest",
        "historical-controls": "earlier_arms",
        "operating-characteristics": "figure",
        "coverage-study": "coverage",
        "subgroups": "influence",
        "prior-sensitivity": "picture",
        "bioassay": "contours",
    },
    "Insurance and finance": {
        "insurance-layer": "exceedance",
        "large-claims": "tail",
        "claim-counts": "fit_to_the_data",
        "dax": "density",
    },
    "Engineering and measurement": {
        "uncertainty-budget": "budget",
        "tolerance-stack": "density",
        "project-schedule": "lateness",
        "density-grid": "contours",
    },
    "Data analysis": {
        "old-faithful": "waiting_times",
        "herd-effects": "check",
        "two-lines": "check",
        "many-estimates": "shrinkage",
        "quadratic-form": "tail",
        "unmix-two-scales": "scales",
        "unmix-cauchy": "qq",
    },
    "Teaching and research on methods": {
        "dice-game": "masses",
        "student-t": "comparison",
        "cauchy": "comparison",
        "convolution": "density",
        "negative-binomial": "comparison",
        "beta-binomial": "comparison",
        "compare-strategies": "student",
        "unmix-study": "figure",
        "paper": "figure",
    },
}
SHOWN = {name: step for section in SECTIONS.values() for name, step in section.items()}


def entry(name):
    workflow = YAML(typ="safe").load(ROOT / "workflows" / f"{name}.yaml")
    text = textwrap.fill(f"`{name}`: {workflow['description']}", 100, break_on_hyphens=False)
    return f"### {workflow['title']}\n\n{text}\n\n![{name}](pictures/{name}.png)\n"


def page():
    parts = ([f"## {title}\n", *map(entry, names)] for title, names in SECTIONS.items())
    return "\n".join([TOP, *(line for part in parts for line in part)])


def draw(name, step):
    from PIL import Image

    with tempfile.TemporaryDirectory() as cache:
        result = ml.run(ROOT / "workflows" / f"{name}.yaml", [step], cache=cache, trust=True)[step]
        getattr(result, "figure", result).save(path := PICTURES / f"{name}.png")
    picture = Image.open(path).convert("RGB")
    picture.thumbnail((WIDTH, 10 * WIDTH))
    picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def test_the_page_is_current_and_complete():
    assert PAGE.read_text("utf-8") == page()
    assert set(SHOWN) == {path.stem for path in ROOT.glob("workflows/*.yaml")}


if __name__ == "__main__":
    PICTURES.mkdir(exist_ok=True)
    for name in sys.argv[1:] or SHOWN:
        draw(name, SHOWN[name])
    PAGE.write_text(page(), "utf-8")
