"""The rows of a forest plot. An interval is given as its middle, lower end and upper end."""

from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy

from mixloom import Distribution, Table
from mixloom.kit import Array, ModelError, canvas, column_text
from mixloom_plugins.meta_analysis.fit import of_subgroup, priors_of
from mixloom_plugins.meta_analysis.forest.scales import Scale
from mixloom_plugins.meta_analysis.inputs import study_labels
from mixloom_plugins.meta_analysis.regression import MetaRegression
from mixloom_plugins.meta_analysis.result import MetaAnalysis
from mixloom_plugins.meta_analysis.summary import MEDIAN_AND_ENDS

Fit = MetaAnalysis | MetaRegression


class Row(NamedTuple):
    kind: Literal["heading", "study", "pooled", "prediction", "prior"]
    label: str
    interval: Array | None = None
    weight: float | None = None
    data: tuple[str, ...] = ()
    shrunk: Array | None = None


def data_columns(fit: Fit, given: dict[str, Any] | None) -> dict[str, list[str]]:
    studies, count = fit.studies, fit.studies.y.size
    if given is None and "events" in studies:
        size = "trials" if "trials" in studies else "exposure"
        given = {f"Events/{size.replace('trials', 'total')}": [studies.events, studies[size]]}
    texts = {}
    for heading, values in (given or {}).items():
        if (cells := np.asarray(values)).shape not in ((count,), (2, count)):
            raise ModelError(
                f"the column {heading!r} needs a list of {count} values, or two lists."
            )
        parts = [column_text(part) for part in np.atleast_2d(cells)]
        texts[heading] = ["/".join(each) for each in zip(*parts, strict=True)]
    return texts


def rows_of(
    fit: Fit, data: dict[str, list[str]], subgroups: Any, *, prior: bool, shrinkage: bool
) -> list[Row]:
    table, summary = fit.studies, fit.summary
    intervals = np.column_stack([summary.median, summary.lower, summary.upper])[1:]
    overall, shrunk = np.split(intervals, [-table.y.size])
    studies = [
        Row(
            "study",
            label,
            own,
            table.weight[i] if "weight" in table else None,
            tuple(c[i] for c in data.values()),
            shrunk[i] if shrinkage else None,
        )
        for i, (label, own) in enumerate(zip(table.label, _reported(table), strict=True))
    ]
    if isinstance(fit, MetaRegression):
        coefficients = map(partial(Row, "pooled"), fit.coefficients, overall)
        return [*studies, Row("heading", "Coefficients"), *coefficients]
    mu, prediction = overall
    rows = studies if subgroups is None else _in_subgroups(fit, studies, subgroups)
    rows += [Row("pooled", "Overall", mu), Row("prediction", "New study", prediction)]
    if prior and (law := priors_of(fit)[0]) is not None:
        rows.append(Row("prior", "Prior of overall", law.ppf(MEDIAN_AND_ENDS)))
    return rows


def _reported(studies: Table) -> Array:
    """Counts get their exact intervals: Clopper and Pearson's, or Garwood's."""
    if "events" not in studies:
        return np.asarray(studies.y[:, None] + canvas.Z_95 * studies.se[:, None] * [0, -1, 1])
    special, k, (_, below, above) = scipy.special, studies.events, MEDIAN_AND_ENDS
    if "exposure" in studies:
        ends = special.gammaincinv(k, below), special.gammaincinv(k + 1, above)
        return np.asarray(np.log(np.nan_to_num([k, *ends]) / studies.exposure).T)
    n = studies.trials
    lower = np.nan_to_num(special.betaincinv(k, n - k + 1, below), nan=0.0)
    upper = np.nan_to_num(special.betaincinv(k + 1, n - k, above), nan=1.0)
    return np.asarray(special.logit([k / n, lower * (k > 0), np.where(k < n, upper, 1.0)]).T)


def _in_subgroups(fit: MetaAnalysis, studies: list[Row], subgroups: Any) -> list[Row]:
    labels, rows = np.array(study_labels(subgroups, len(studies))), []
    priors_of(fit)  # a fit without them is refused here, and not taken for too few studies
    for label in dict.fromkeys(labels.tolist()):
        members = np.flatnonzero(labels == label)
        rows += [Row("heading", label), *(studies[i] for i in members)]
        try:
            pooled = of_subgroup(fit, members).mu.ppf(MEDIAN_AND_ENDS)
        except ModelError:  # under an improper prior, a few studies have no posterior
            rows.append(Row("pooled", "Subgroup: too few to pool"))
        else:
            rows.append(Row("pooled", "Subgroup", pooled, fit.studies.weight[members].sum()))
    return rows


def footnote(fit: Fit, scale: Scale, *, prior: bool) -> str:
    tau = np.array([fit.summary[name][0] for name in ("median", "lower", "upper")])
    middle, lower, upper = column_text(tau, widths=tau[2:] - tau[1:2])
    text = f"tau = {middle} [{lower}, {upper}]{scale.of_tau}"
    if isinstance(fit, MetaRegression):
        return f"{text}, beyond the covariates"
    text += f";  I\u00b2 = {fit.i2:.0%}"
    if prior:
        mu, own = (_named(law) for law in priors_of(fit))
        text += f"\nPriors: mu {mu};  tau {own}"
    return text


def _named(prior: Distribution | str | None) -> str:
    return "flat" if prior in (None, "uniform") else canvas.literal(prior, 50)
