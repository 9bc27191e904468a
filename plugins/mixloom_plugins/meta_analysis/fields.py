"""What the results of all the fits share: how their fields are read, and how they are shown.

A dear field is computed when it is first read, since many users need just one. A posterior is then
also marked as a margin of the fit's joint law, so that combining two of them gives a warning.
"""

import html
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

from mixloom import Table
from mixloom.kit import ModelError, mark_as_margin, suggest

SUMMARY_CAPTION = (
    "Posterior summaries; lower and upper bound 95% credible intervals. {} A study's row is its "
    "shrinkage estimate, which borrows from the other studies and so differs from what it reported."
)
_MARGINS = ("mu", "tau", "predictive", "shrinkage", "coefficients")
_FOR_EFFECTS = 'For an exact difference or sum, write contrast(fit, ["a", "b"], [1, -1]).'
_FOR_TAU = "For a new study's effect, use the fit's `predictive`, or `predict_effects`."


class _Later(NamedTuple):
    owner: Any
    name: str


def later(owner: Any, name: str) -> Any:
    """Stands for `getattr(owner, name)` in a field of a `Lazy`."""
    return _Later(owner, name)


class Lazy:
    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        return getattr(*value) if isinstance(value, _Later) else value


class Labelled(list[Any]):
    """The studies' own posteriors: a list, whose items can also be had by a study's label."""

    labels: Callable[[], list[str]] | None = None

    def by_label(self, label: str) -> Any:
        labels = self.labels() if self.labels else []
        if labels.count(label) > 1:
            raise ModelError(f"several studies are called {label!r}. Give a position instead.")
        if label not in labels:
            raise ModelError(f"no study is called {label!r}.{suggest(label, labels)}")
        return self[labels.index(label)]

    def __getitem__(self, key: Any) -> Any:
        return self.by_label(key) if isinstance(key, str) else super().__getitem__(key)


class Summarised(Lazy):
    """A fit, which shows itself by its summary."""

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
            value.labels = partial(labels_in, self)
            laws: dict[Any, Any] = dict(enumerate(value))
        else:
            laws = value if name == "coefficients" else {"": value}
        joint = vars(self).setdefault("_identity", object())
        for key, law in laws.items():
            mark_as_margin(law, joint, (name, key), _FOR_TAU if name == "tau" else _FOR_EFFECTS)
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_marked"}

    def __repr__(self) -> str:
        return f"{type(self).__name__} of {self.studies.y.size} studies\n{self.summary!r}"

    def _repr_html_(self) -> str:
        table = self.summary._repr_html_()
        return f"<div>{table}<p>{html.escape(self.captions['summary'])}</p></div>"


def labels_in(fit: Summarised) -> list[str]:
    return [str(label) for label in fit.studies.label]
