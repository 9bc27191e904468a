"""Rows that share a latent, and parameters by label, against closed forms and lme4's figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from tests.comparing import approx

import mixloom as ml

CBPP = "compound(binom(size, expit(m + a[period] + u)), u=norm(0, s))"
GROUPS = np.arange(12).repeat(4)


def test_cbpp_as_in_lme4_and_after_saving(root, tmp_path):
    herds = ml.read_table(root / "workflows" / "data" / "cbpp.csv")
    start, options = {"m": 0, "a": 0, "s": 1}, {"given": herds, "fixed": {"a[1]": 0}}
    fit = ml.fit_model(herds.incidence, CBPP, start, groups=herds.herd, **options)
    published = [-1.399225, -0.991407, -1.127822, -1.579466, 0.64752]
    assert list(fit.parameters.values()) == approx(published, rel=2e-5)
    assert fit.total_log_likelihood == approx(-91.98336903731, rel=1e-10)
    ml.save(fit, tmp_path / "fit.json")
    again = ml.load(tmp_path / "fit.json")
    assert (again.latents, str(again)) == (fit.latents, str(fit))
    mean = integrate.quad(
        lambda z: special.expit(-2.39063 + 0.64752 * z) * stats.norm.pdf(z), -9, 9
    )
    assert again.rows({"size": 10, "period": 2}).mean()[0] == approx(10 * mean[0], rel=1e-4)


@pytest.mark.parametrize(("noise", "size"), [(1.0, 4), (1e-3, 200)])
def test_a_normal_effect_however_tightly_it_is_pinned(noise, size):
    random, groups = np.random.default_rng(0), np.arange(8).repeat(size)
    y = random.normal(50, 5, 8)[groups] + random.normal(0, noise, groups.size)
    model = "compound(norm(m + u, s), u=norm(0, t))"
    fit = ml.fit_model(y, model, {"m": 0, "s": 1, "t": 1}, groups=groups)
    means = y.reshape(8, -1).mean(axis=1)
    within = y.reshape(8, -1).var(axis=1, ddof=1).mean()
    between = means.var() - within / size
    assert list(fit.parameters.values()) == approx([y.mean(), within**0.5, between**0.5], rel=1e-5)
    assert fit.estimates.se[0] == approx(means.std() / 8**0.5, rel=1e-3)
    kept = between / means.var()
    assert list(fit.latents["mean"]) == approx(list(kept * (means - y.mean())), rel=1e-4)
    assert list(fit.latents.sd) == approx([(kept * within / size) ** 0.5] * 8, rel=1e-4)


def test_a_correlated_slope():
    random, x = np.random.default_rng(1), np.tile(np.arange(4.0), 12)
    y = (random.normal(size=(12, 2))[GROUPS] * np.c_[x**0, x]).sum(axis=1) + random.normal(size=48)
    model = "compound(norm(u + v*x, s), u=norm(0, 2), v=norm(r*u, q))"
    fit = ml.fit_model(y, model, {"s": 1, "r": 0, "q": 1}, given={"x": x}, groups=GROUPS)
    s, r, q = fit.parameters.values()
    loadings = np.c_[2 * (1 + r * x[:4]), q * x[:4]]
    joint = stats.multivariate_normal(cov=loadings @ loadings.T + s**2 * np.eye(4))
    assert fit.total_log_likelihood == approx(joint.logpdf(y.reshape(12, 4)).sum(), rel=1e-10)
    slopes = y.reshape(12, 4) @ np.linalg.solve(joint.cov, loadings @ [2 * r, q])
    assert list(fit.latents["mean"][1::2]) == approx(list(slopes), rel=1e-5)


def test_a_shared_frailty_with_censoring_and_text_for_labels():
    random = np.random.default_rng(2)
    lives = random.exponential(size=48) / random.gamma(1, 1, 12)[GROUPS]
    y, labels = lives.clip(max=2), [f"litter {12 - k}" for k in GROUPS]
    model = "compound(expon(scale=m / z), z=gamma(k, scale=1 / k))"
    fit = ml.fit_model(
        y, model, {"m": 1, "k": 1}, upper=np.where(lives > 2, np.inf, y), groups=labels
    )
    m, k = fit.parameters.values()
    shapes, rates = k + np.bincount(GROUPS, lives <= 2), k + np.bincount(GROUPS, y / m)
    logs = special.gammaln(shapes) - special.gammaln(k) + k * np.log(k) - shapes * np.log(rates)
    assert fit.total_log_likelihood == approx(np.sum(logs - (shapes - k) * np.log(m)), rel=1e-10)
    assert list(fit.latents.group[:2]) == ["litter 12", "litter 11"]
    posteriors = stats.gamma(shapes, scale=1 / rates)
    assert list(fit.latents.lower) == approx(list(posteriors.ppf(0.025)), rel=2e-4)


@pytest.mark.parametrize(
    ("model", "density"),
    [
        ("laplace(u, 0.5)", lambda y, u: stats.laplace.pdf(y, u, 0.5)),
        ("cauchy(u, 0.05)", lambda y, u: stats.cauchy.pdf(y, u, 0.05)),
        ("uniform(u - 2, 4)", lambda y, u: stats.uniform.pdf(y, u - 2, 4)),
    ],
)
def test_kinks_and_second_peaks(model, density):
    y, groups = np.array([[-1.2, 1.4], [0.3, 0.5], [2.0, 3.1]]), [0, 0, 1, 1, 2, 2]
    model = f"compound({model}, u=norm(0, s))"
    fit = ml.fit_model(y.ravel(), model, {"s": 1}, fixed={"s": 1.5}, groups=groups)

    def of(own):
        def f(u):
            return stats.norm.pdf(u, 0, 1.5) * density(own, u).prod()

        return integrate.quad(f, -14, 14, points=[*own, *own - 2, *own + 2], epsabs=0, limit=200)[0]

    assert fit.total_log_likelihood == approx(np.log([of(own) for own in y]).sum(), rel=1e-8)


def test_a_hidden_count_and_a_latent_class():
    random = np.random.default_rng(3)
    y = random.binomial(random.poisson(3, 12)[GROUPS], 0.6)
    fit = ml.fit_model(y, "compound(binom(n, p), n=poisson(m))", {"p": 0.5, "m": 1}, groups=GROUPS)
    (p, m), n = fit.parameters.values(), np.arange(60)
    terms = stats.binom.pmf(y.reshape(12, 4, 1), n, p).prod(axis=1) * stats.poisson.pmf(n, m)
    assert fit.total_log_likelihood == approx(np.log(terms.sum(axis=1)).sum(), rel=1e-9)
    assert list(fit.latents["mean"]) == approx(list(terms @ n / terms.sum(axis=1)), rel=1e-5)
    y = random.normal(size=48) + 2.0 * (GROUPS % 3 == 0)
    fit = ml.fit_model(
        y, "m + mixture([norm(), norm(2)], [w, 1 - w])", {"m": 0, "w": 0.5}, groups=GROUPS
    )
    m, w = fit.parameters.values()
    terms = stats.norm.pdf(y.reshape(12, 4, 1), [m, m + 2]).prod(axis=1) * [w, 1 - w]
    assert fit.total_log_likelihood == approx(np.log(terms.sum(axis=1)).sum(), rel=1e-10)
    assert list(fit.memberships(y)[::4, 0]) == approx(
        list(terms[:, 0] / terms.sum(axis=1)), rel=1e-8
    )


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ("poisson(a[arm])", ["a[high]", "a[low]"]),
        ("poisson(a[dose])", ["a[low]", "a[high]"]),
        ("poisson(a[is_high])", ["a[False]", "a[True]"]),
        (lambda a, arm: ml.poisson(a[arm]), ["a[high]", "a[low]"]),
        ('poisson(where(arm == "low", a, 10))', ["a"]),
        ("poisson(where(is_high, 10, a))", ["a"]),
        (lambda a, arm: ml.poisson(np.where(arm != "low", 10, a)), ["a"]),
    ],
)
def test_labels(model, names):
    arms = ["low", "high", "low", "high", "low"]
    table = pd.DataFrame({"arm": arms, "dose": pd.Categorical(arms, ["low", "high", "other"])})
    table["is_high"] = table.arm == "high"
    fit = ml.fit_model([1, 8, 2, 12, 6], model, {"a": 1}, given=table)
    assert list(fit.parameters) == names
    assert list(fit.rows().mean()) == approx([3, 10, 3, 10, 3], rel=1e-6)
    assert fit.rows(table[1:2]).mean()[0] == approx(10, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "said"),
    [
        ("poisson(a * arm)", {}, r"arm is text. Write a\[arm\]"),
        ('poisson(a * (arm == "lo"))', {}, "Did you mean 'low'"),
        ("poisson(a[arm])", {"fixed": {"a[mid]": 1}}, "no label 'mid'"),
        ("poisson(a)", {"groups": [1, 1, 2]}, "one outermost compound or mixture"),
        ("poisson(a)", {"groups": ["x", "", "y"]}, "no label in row 2"),
        ("compound(poisson(z), z=gamma(a[arm]))", {"groups": [7, 7, 8]}, "within the group 7"),
        ("expon(scale=a)", {"upper": [1, None, 3]}, "row 2. For a value .* write inf"),
    ],
)
def test_refusals(model, options, said):
    with pytest.raises(ml.MixloomError, match=said):
        ml.fit_model([1, 2, 3], model, {"a": 1}, given={"arm": ["low", "high", "low"]}, **options)


def test_a_categorical_covariate_of_a_meta_regression():
    y, sites = [0.1, 0.9, 0.3, 0.2, 1.1, 0.1], [1, 2, 3] * 2
    coded, named = ({"site": x} for x in (pd.Categorical(sites), [f"s{k}" for k in sites]))
    one, other = (
        ml.meta_regression(y, x, [0.3] * 6, tau_prior="halfnorm()") for x in (coded, named)
    )
    assert one.coefficients["site=2"].mean() == approx(other.coefficients["site=s2"].mean())


@pytest.mark.parametrize(
    ("labels", "expected"), [(["low", "high"], "x=low"), ([10, 9], "x=10"), (["10", "9"], "x=10")]
)
def test_the_reference_does_not_depend_on_the_order_of_categories(labels, expected):
    covariates = {"x": pd.Categorical(labels * 2, labels)}
    fit = ml.meta_regression([1, 3, 2, 5], covariates, [0.3] * 4, tau_prior="halfnorm()")
    assert list(fit.coefficients)[1:] == [expected]


def test_a_cure_fraction():
    lives, upper = [0.5, 1, 2, 1.5, 90, 90, 90], [0.5, 1, 2, 1.5, *[np.inf] * 3]
    model = "mixture([point(inf), expon(scale=m)], [p, 1 - p])"
    fit = ml.fit_model(lives, model, {"m": 1, "p": 0.5}, upper=upper)
    assert list(fit.parameters.values()) == approx([1.25, 3 / 7], rel=1e-6)
    assert [fit.sf(1e6), *fit.ppf([2 / 7, 0.6])] == approx(
        [3 / 7, 1.25 * np.log(2), np.inf], rel=1e-6
    )
    with pytest.raises(ml.MixloomError, match="mass at infinity"):
        fit.expected_shortfall(0.5)
