"""A vector as a compound's latent: the conditional, as a function of its independent parts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.compounds.hierarchy import text_of
from mixloom.distributions.lists.open_compound import check_storable
from mixloom.distributions.multivariate.vector import VectorDistribution
from mixloom.errors import ModelError


@storable("over_vectors")
class OverVectors:
    """`vectors` has the law of each of the conditional's arguments that is a vector, else None."""

    def __init__(
        self, conditional: Callable[..., Any], vectors: dict[str, VectorDistribution | None]
    ) -> None:
        self._conditional, self._vectors = conditional, vectors
        self.forms = {name: law.independent_form() for name, law in vectors.items() if law}
        if lacking := [name for name, form in self.forms.items() if form is None]:
            raise ModelError(
                f"compound: the vector {lacking[0]} must be multivariate normal or t, or affine."
            )
        laws = (f"{name} = {law!r}" for name, law in vectors.items() if law)
        self.text = f"{text_of(conditional)} for {' and '.join(laws)}"

    def latents(self, given: dict[str, Any]) -> dict[str, Any]:
        """The same latents, with each vector replaced by its parts."""
        expanded: dict[str, Any] = {}
        for name, law in given.items():
            if form := self.forms.get(name):
                expanded |= {f"{name}:{k}": part for k, part in enumerate(form.laws)}
            else:
                expanded[name] = law
        return expanded

    def __call__(self, *values: Any) -> Any:
        rest, arguments = iter(values), []
        for name in self._vectors:
            if form := self.forms.get(name):
                arguments.append(np.array(form.vector([next(rest) for _ in form.laws])))
            else:
                arguments.append(next(rest))
        return self._conditional(*arguments)

    def _state(self) -> dict[str, Any]:
        check_storable(self._conditional)
        return {"conditional": self._conditional, "vectors": self._vectors}
