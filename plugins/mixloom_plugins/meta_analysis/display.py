"""How a fit shows itself at a prompt and in a notebook: by its summary."""

import html
from typing import ClassVar

from mixloom import Table
from mixloom_plugins.meta_analysis.later import Lazy

SUMMARY_CAPTION = (
    "Posterior summaries; lower and upper bound 95% credible intervals. {} A study's row is its "
    "shrinkage estimate, which borrows from the other studies and so differs from what it reported."
)


class Summarised(Lazy):
    summary: Table
    studies: Table
    captions: ClassVar[dict[str, str]]

    def __repr__(self) -> str:
        return f"{type(self).__name__} of {self.studies.y.size} studies\n{self.summary!r}"

    def _repr_html_(self) -> str:
        table = self.summary._repr_html_()
        return f"<div>{table}<p>{html.escape(self.captions['summary'])}</p></div>"
