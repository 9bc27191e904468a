"""What `posterior` returns for two or three unknowns."""

import html
import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

import mixloom
from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import (
    Array,
    Estimate,
    Formula,
    LimitError,
    ModelError,
    ignoring_warnings,
    mark_as_margin,
    warn_accuracy,
    without_pandas,
)
from mixloom_plugins.bayes.columns import OfColumns, check_rows_stand_alone, for_new_rows
from mixloom_plugins.bayes.joint.formulas import may_be_piecewise, peeled
from mixloom_plugins.bayes.joint.laws import Fitted, PosteriorLaw
from mixloom_plugins.bayes.joint.marginals import Marginal, fit_marginal, mixed_over
from mixloom_plugins.bayes.joint.model import TOLERANCE, JointModel
from mixloom_plugins.bayes.joint.predictions import Prediction, Predictions
from mixloom_plugins.bayes.joint.quantities import Quantity, fit_quantity

_ROUGHEST_MOMENT = 1e-4  # in the summary; one whose tail leaves it less sure is NaN
_HOPELESS = 0.2  # a law with a larger error is refused
_ADVICE = 'For a formula in several unknowns, write joint.derived("a - b").'


@storable("joint_posterior")
@dataclass(frozen=True, eq=False, repr=False)
class JointPosterior:
    """The posterior of two or three unknowns.

    Example:
        >>> joint = ml.posterior("norm(a + b, 1)", a="norm()", b="norm()", observed=3)
        >>> print(f'{joint.marginals["a"].mean():.3f}')
        1.000
    """

    summary: Table
    """The median, mean, sd and central 95% interval (lower, upper) of each unknown."""
    marginals: dict[str, Distribution]
    """The posterior of each unknown, under its name."""
    log_evidence: float
    """The log probability or density of the observations under the priors."""
    guarantee: Guarantee
    _model: JointModel
    _evidence_error: float

    captions: ClassVar = {
        "summary": "Posterior summaries; lower and upper bound central 95% credible intervals.",
        "log_evidence": "log evidence",
    }

    def __post_init__(self) -> None:
        for name, law in self.marginals.items():
            mark_as_margin(law, self._model, name, _ADVICE)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @classmethod
    def of(cls, model: JointModel) -> "JointPosterior":
        """Each marginal takes the unknowns in another order, so their totals check each other."""
        fits, tolerance = [], 0.0
        for unknown, name in enumerate(model.names):
            fit = partial(fit_marginal, model, unknown)
            found, tolerance = model.as_closely_as_affordable(fit, f"the law of {name}", tolerance)
            fits.append(found)
        # The evidence is the total with the least error, where falling short counts as error too.
        highest = max(fit.total.log_value for fit in fits)
        evidence = min((fit.total for fit in fits), key=lambda x: x.error + (highest - x.log_value))
        doubt = 1.0 if model.doubts else max(fit.doubt(evidence) for fit in fits)
        error = max(TOLERANCE, doubt + max(float(fit.total.error) for fit in fits))
        if model.doubts:
            warn_accuracy(f"This posterior may be far off: {model.doubts[0]}.")
        elif error > TOLERANCE:
            warn_accuracy(f"This posterior reached an error of {error:.1e}, not {TOLERANCE:g}.")

        laws = [
            fit.arguments(f"posterior of {name}", doubt)
            for name, fit in zip(model.names, fits, strict=True)
        ]
        marginals = {}
        for unknown, name in enumerate(model.names):
            other = mixed_over(model, unknown)
            mixing = PosteriorLaw(*laws[other])
            marginals[name] = Marginal(model, unknown, other, mixing, *laws[unknown])
        return cls(
            summary=_summary(marginals, max(_ROUGHEST_MOMENT, 10 * error)),
            marginals={**marginals},
            log_evidence=float(evidence.log_value),
            guarantee=Guarantee("relative_error", error, proven=False),
            _model=model,
            _evidence_error=float(evidence.error + doubt),
        )

    def __repr__(self) -> str:
        return f"Joint posterior, with a log evidence of {self.log_evidence:.6g}\n{self.summary!r}"

    def _repr_html_(self) -> str:
        table = self.summary._repr_html_()
        return f"<div>{table}<p>{html.escape(self.captions['summary'])}</p></div>"

    def derived(self, formula: str | Callable[..., Any]) -> Distribution:
        """The posterior of a function of the unknowns, such as `"-a/b"`.

        Args:
            formula: Text that uses their names, or a Python function of arrays with those names.

        Example:
            >>> joint = ml.posterior("norm(a + b, 1)", a="norm()", b="norm()", observed=3)
            >>> print(f'{joint.derived("a + b").mean():.3f}')
            2.000
        """
        names = self._model.names
        if callable(formula):
            return self._as_margin(self._of_function(formula), formula)
        if not isinstance(formula, str):
            raise ModelError('derived takes a formula in the unknowns, in quotes: "-a/b".')
        whole = Formula(formula, names, {})
        if not any(map(whole.uses, names)):
            raise ModelError(f"derived: {formula} uses none of {', '.join(names)}.")
        has_atoms = any(prior.has_atoms for prior in self._model.priors.values())
        inner, outer = peeled(whole, names[0], has_atoms=has_atoms)
        law = self.marginals.get(inner) or self._of_quantity(Formula(inner, names, {}), inner)
        if outer != names[0]:
            law = mixloom.propagate(outer, **{names[0]: law})
        return self._as_margin(law, formula)

    def predictive(self, given: Any = None) -> Any:
        """The law of a new observation. For several rows of `given`, a list of laws.

        Args:
            given: A table or a mapping, with new values for the columns that the model names.

        Example:
            >>> joint = ml.posterior("norm(a + b, 1)", a="norm()", b="norm()", observed=3)
            >>> print(f"{joint.predictive().mean():.3f}")
            2.000
        """
        given = {} if given is None else without_pandas(given)
        if not isinstance(given, Mapping):
            raise ModelError('predictive takes a table, or a mapping: {"dose": [0]}.')
        likelihood, laws = self._model.likelihood, []
        with np.errstate(all="ignore"):
            for trial in likelihood.trial:
                check_rows_stand_alone(likelihood.model, trial, likelihood.observed)
            for row in for_new_rows(likelihood.model, given):
                law = self._law(Prediction(self._model, row).fit, "posterior predictive")
                laws.append(self._as_margin(law, object()))
        return laws[0] if len(laws) == 1 else Predictions(laws)

    def _as_margin(self, law: Distribution, identity: Hashable) -> Distribution:
        mark_as_margin(law, self._model, identity, _ADVICE)
        return law

    def _of_function(self, function: Callable[..., Any]) -> Distribution:
        names, signature = self._model.names, inspect.signature(function)
        taken = [name for name in names if name in signature.parameters]
        try:
            OfColumns(signature.bind, taken or names, {}, is_by_name=bool(taken))(*taken or names)
        except TypeError as error:
            raise ModelError(
                f"derived: the function must take some of {', '.join(names)} ({error})."
            ) from None
        if len(taken) == 1:
            return mixloom.propagate(function, **{taken[0]: self.marginals[taken[0]]})
        call = OfColumns(function, taken or names, {}, is_by_name=bool(taken))
        return self._of_quantity(call, "a function")

    def _of_quantity(self, function: Any, text: str) -> Distribution:
        places = [self._model.names.index(name) for name in function.variables]
        quantity: Quantity = partial(_as_numbers, function, places, text)
        pairs = zip(places, may_be_piecewise(function, len(places)), strict=True)
        piecewise = {place for place, may_be in pairs if may_be}
        fit = partial(fit_quantity, self._model, quantity, piecewise)
        return self._law(fit, f"posterior of {text}")

    def _law(self, fit: Callable[[float], Fitted], name: str) -> Distribution:
        found, _ = self._model.as_closely_as_affordable(fit, f"the {name}")
        doubt = found.doubt(Estimate(np.array(self.log_evidence), np.array(self._evidence_error)))
        if found.total.error + doubt > _HOPELESS:
            raise LimitError(
                f"the {name} could not be integrated. Write it in a simpler form, in which it "
                "rises or falls steadily with one unknown."
            )
        if self._evidence_error > TOLERANCE:
            doubt += self._evidence_error
        return PosteriorLaw(*found.arguments(name, doubt))


def derived(of: JointPosterior, formula: str) -> Distribution:
    """The posterior of a formula in a joint posterior's unknowns: `derived(joint, "-a/b")`.

    Args:
        of: A posterior of two or three unknowns.
        formula: Text that uses their names.

    Example:
        >>> joint = ml.posterior("norm(a + b, 1)", a="norm()", b="norm()", observed=3)
        >>> print(f'{ml.derived(joint, "a + b").mean():.3f}')
        2.000
    """
    return _checked(of, "derived").derived(formula)


def predictive(of: JointPosterior, /, **given: Any) -> Any:
    """The law of a new observation, under a joint posterior: `predictive(joint, dose=0)`.

    Args:
        of: A posterior of two or three unknowns.
        given: A new value for each column that the model names.

    Example:
        >>> joint = ml.posterior("norm(a + b, 1)", a="norm()", b="norm()", observed=3)
        >>> print(f"{ml.predictive(joint).mean():.3f}")
        2.000
    """
    return _checked(of, "predictive").predictive(given)


def _checked(of: Any, caller: str) -> JointPosterior:
    if not isinstance(of, JointPosterior):
        raise ModelError(f"{caller} takes a posterior of two or three unknowns.")
    return of


def _as_numbers(function: Any, places: list[int], text: str, *values: Array) -> Array:
    try:
        found = np.asarray(function(*(values[place] for place in places)), float)
        return np.broadcast_to(found, values[0].shape)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"derived: {text} must take arrays of the unknowns, and give a number for each: {error}"
        ) from error


def _summary(marginals: Mapping[str, Marginal], roughest: float) -> Table:
    with ignoring_warnings():  # the posterior has given its one warning
        rows = [law.summary_row(roughest) for law in marginals.values()]
    columns = zip(("median", "mean", "sd", "lower", "upper"), np.transpose(rows), strict=True)
    return Table({"name": list(marginals), **dict(columns)})
