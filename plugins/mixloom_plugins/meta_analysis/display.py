"""How a fit shows itself at a prompt and in a notebook: by its summary."""

import html
from functools import partial
from typing import Any, ClassVar

from mixloom import Table
from mixloom.kit import mark_as_margin
from mixloom_plugins.meta_analysis.labelled import Labelled
from mixloom_plugins.meta_analysis.later import Lazy

SUMMARY_CAPTION = (
    "Posterior summaries; lower and upper bound 95% credible intervals. {} A study's row is its "
    "shrinkage estimate, which borrows from the other studies and so differs from what it reported."
)
_MARGINS = ("mu", "tau", "predictive", "shrinkage", "coefficients")
_FOR_EFFECTS = 'For an exact difference or sum, write contrast(fit, ["a", "b"], [1, -1]).'
_FOR_TAU = "For a new study's effect, use the fit's `predictive`, or `predict_effects`."


def _labels_of(fit: "Summarised") -> list[str]:
    return [str(label) for label in fit.studies.label]


class Summarised(Lazy):
    """Its posteriors are marked, when first read, as margins of one joint law."""

    summary: Table
    studies: Table
    captions: ClassVar[dict[str, str]]

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name not in _MARGINS or name in (marked := vars(self).setdefault("_marked", set())):
            return value
        marked.add(name)
        if name == "shrinkage":
            value = vars(self)[name] = value if isinstance(value, Labelled) else Labelled(value)
            value.labels = partial(_labels_of, self)
        laws = dict(enumerate(value)) if isinstance(value, list) else value
        for key, law in laws.items() if isinstance(laws, dict) else [("", laws)]:
            advice = _FOR_TAU if name == "tau" else _FOR_EFFECTS
            mark_as_margin(law, vars(self).setdefault("_identity", object()), (name, key), advice)
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_marked"}

    def __repr__(self) -> str:
        return f"{type(self).__name__} of {self.studies.y.size} studies\n{self.summary!r}"

    def _repr_html_(self) -> str:
        table = self.summary._repr_html_()
        return f"<div>{table}<p>{html.escape(self.captions['summary'])}</p></div>"
