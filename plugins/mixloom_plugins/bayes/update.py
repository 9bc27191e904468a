"""Bayes' rule: the checks of `posterior`, and the posterior of one unknown.

A mixture is updated part by part, and each weight is multiplied by its part's evidence. A part that
is `conjugate` has a formula, and the rest are `reweighted`. Several unknowns go to `joint`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, storable
from mixloom.kit import (
    Array,
    Batch,
    Components,
    LimitError,
    Member,
    Mixture,
    Model,
    ModelError,
    as_numbers,
    binds_names,
    leaves,
    log_sum,
    names_in,
    split,
    without_pandas,
)
from mixloom_plugins.bayes.columns import with_columns
from mixloom_plugins.bayes.conjugate import Conjugacy
from mixloom_plugins.bayes.joint.model import JointModel
from mixloom_plugins.bayes.joint.result import JointPosterior
from mixloom_plugins.bayes.likelihood import Likelihood
from mixloom_plugins.bayes.reweighted import reweighted_atoms, reweighted_density

_USAGE = "posterior(binom(30, p), p=beta(1, 1), observed=12)"
_MOST_UNKNOWNS = 3  # each one more takes about seventy times the work
_TRIAL_SHARES = (0.1, 0.5, 0.9)  # of the prior: the model must give a law across its bulk

Part = tuple[Distribution, float]
"""A law, and the logarithm of its weight."""


@storable("posterior")
class Posterior(Mixture):
    """The posterior of one unknown, with a component for each part of its prior.

    `log_evidence` is the log probability or density of the observations under the prior.
    """

    shown_fields = (*Distribution.shown_fields, "log_evidence", "table")

    def __init__(
        self, components: Sequence[Distribution] | Batch, weights: ArrayLike, log_evidence: float
    ) -> None:
        super().__init__(components, weights)
        self.log_evidence = log_evidence

    def __repr__(self) -> str:
        return repr(self.components[0]) if self.weights.size == 1 else super().__repr__()

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"log_evidence": self.log_evidence}


@binds_names
def posterior(
    likelihood: str | Callable[..., Any],
    /,
    *,
    observed: ArrayLike,
    given: Any = None,
    **latent: Model,
) -> Any:
    """The law of unknowns, given data: `posterior(binom(30, p), p=beta(1, 1), observed=12)`.

    With one unknown, the result is a law, and a conjugate mixture stays a finite mixture. With two
    or three, it has `marginals`, `summary`, `derived` and `predictive`. Both have `log_evidence`.

    Args:
        likelihood: The law of one observation: text that uses the unknowns, or a function of them.
        observed: One value, or a list of independent ones. Lists of parameters pair with them.
        given: A table or a mapping, whose columns the likelihood may name.
        latent: Each unknown's prior, under its name. They are independent.

    Example:
        >>> ml.posterior("binom(30, p)", p="beta(1, 1)", observed=12).mean()
        0.40625
    """
    given = without_pandas(given)
    if given is not None and not isinstance(given, Mapping):
        if not (isinstance(given, str) or hasattr(given, "cdf")):
            raise ModelError('posterior: given must be a table, or a mapping: {"dose": [1, 2]}.')
        latent, given = latent | {"given": given}, None  # an unknown may have that name
    if not latent:
        raise ModelError(f"posterior takes a latent and its prior: {_USAGE}.")
    if len(latent) > _MOST_UNKNOWNS:
        raise LimitError(
            f"posterior takes at most {_MOST_UNKNOWNS} unknowns, not {len(latent)}. Hold some at "
            "a value, or use fit_model."
        )
    priors = {name: _as_prior(name, each, latent) for name, each in latent.items()}
    data = np.atleast_1d(as_numbers(observed, "posterior: observed"))
    if not (data.size and (finite := np.isfinite(data)).all()):
        found = (
            f"{data[~finite][0]} in row {np.nonzero(~finite)[0][0] + 1}" if data.size else "none"
        )
        raise ModelError(f"posterior: observed must be finite numbers, but has {found}.")
    if not (isinstance(likelihood, str) or callable(likelihood)):
        raise ModelError(f"posterior: the first argument must be text or a function: {_USAGE}.")
    model = with_columns(likelihood, list(priors), given or {}, len(data))
    if len(priors) == 1:
        [(name, prior)] = priors.items()
        return _of_one_latent(model, name, prior, data)
    with np.errstate(all="ignore"):
        return JointPosterior.of(JointModel.of(model, priors, data))


def joint_posterior(
    model: str, priors: Mapping[str, Any], observed: ArrayLike, given: Any = None
) -> JointPosterior:
    """The posterior of two or three unknowns, with `marginals`, `summary` and `log_evidence`.

    Args:
        model: The law of one observation, as text: `binom(5, expit(a + b*dose))`.
        priors: A law for each unknown, under its name.
        observed: Independent observations.
        given: A table or a mapping, whose columns the model may name.

    Example:
        >>> joint = ml.joint_posterior("norm(a + b, 1)", {"a": "norm()", "b": "norm()"}, 3)
        >>> print(f'{joint.marginals["a"].mean():.3f}')
        1.000
    """
    if len(priors) < 2 or {"observed", "given"} & set(priors):
        raise ModelError("priors must name two or three unknowns, other than observed and given.")
    result: JointPosterior = posterior(model, observed=observed, given=given, **priors)
    return result


def _as_prior(name: str, given: Any, unknowns: Mapping[str, Any]) -> Distribution:
    named = names_in(given) if isinstance(given, str) else getattr(given, "variables", [])
    if others := [each for each in named if each in unknowns and each != name]:
        raise ModelError(
            f"posterior: the prior of {name} names {others[0]}, but priors must be independent. "
            f"Write {name} in the model as a formula in {others[0]} and a new unknown."
        )
    prior = mixloom.distribution(given)
    if isinstance(prior, Components) or prior.dim > 1:
        raise ModelError(f"posterior: the prior of {name} must be one law on the line.")
    return prior


def _of_one_latent(
    likelihood: Callable[..., Any], name: str, prior: Distribution, data: Array
) -> Posterior:
    with np.errstate(all="ignore"):
        conjugacy = Conjugacy(likelihood, name, data)
        if (whole := _of_one_family(prior, conjugacy)) is not None:
            return whole
        general = Likelihood(likelihood, name, data, _typical_values(prior))
        parts = list(_updated(prior, conjugacy, general))
        logs = np.array([log for _, log in parts])
        if not np.isfinite(evidence := float(log_sum(logs)) if parts else -np.inf):
            raise ModelError(
                f"posterior: the observations are impossible for every {name} that the prior "
                f"{prior.short_text()} allows."
            )
    laws = [law for law, _ in parts]
    batches = [law.batch for law in laws if isinstance(law, Member)]
    is_one_family = len(batches) == len(laws) > 1 and len({each.family for each in batches}) == 1
    return Posterior(
        Batch.join(batches) if is_one_family else laws, np.exp(logs - evidence), evidence
    )


def _of_one_family(prior: Distribution, conjugacy: Conjugacy) -> Posterior | None:
    """The members of a conjugate family are all updated at once."""
    groups: Any = (
        [(prior.batch, 1.0)] if isinstance(prior, Member) else getattr(prior, "groups", [])
    )
    if len(groups) != 1 or not isinstance(batch := groups[0][0], Batch):
        return None
    if (found := conjugacy.updated(batch)) is None or len(found[0]) != len(batch):
        return None
    after, logs = found[0], found[1] + np.log(groups[0][1])
    evidence = float(np.logaddexp.reduce(logs))
    return Posterior(after if logs.size > 1 else after.members(), np.exp(logs - evidence), evidence)


def _typical_values(prior: Distribution) -> Array:
    """Off the ends of a density's range, where a vague prior's quantiles may have underflowed."""
    values, outline = prior.ppf(_TRIAL_SHARES), prior.outline
    inside = values[(values > outline.lower) & (values < outline.upper)]
    if prior.has_density:
        values = inside if inside.size else np.array([outline.centre])
    return np.unique(values)


def _updated(prior: Distribution, conjugacy: Conjugacy, likelihood: Likelihood) -> Iterator[Part]:
    others: list[Part] = []
    for law, log_weight in ((law, np.log(weight)) for weight, law in leaves(prior) if weight):
        if isinstance(law, Member) and (found := conjugacy.updated(law.batch)):
            yield found[0].member(0), log_weight + found[1][0]
        else:
            others.append((law, log_weight))
    if others:
        laws, logs = [law for law, _ in others], np.array([log for _, log in others])
        rest = laws[0] if len(laws) == 1 else Mixture(laws, np.exp(logs - logs.max()))
        for law, log_share in _reweighted(rest, likelihood):
            yield law, log_share + float(log_sum(logs))


def _reweighted(prior: Distribution, likelihood: Likelihood) -> Iterator[Part]:
    for share, part in split(prior):
        if part.has_atoms and (found := reweighted_atoms(part, likelihood)):
            yield found[0], np.log(share) + found[1]
        elif part.has_density and (law := reweighted_density(part, likelihood)):
            yield law, np.log(share) + law.log_total
