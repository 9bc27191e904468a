"""Atoms that are equal but for rounding are one atom, in every construct."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tests.comparing import approx
from tests.stress.fractions_model import Generator

import mixloom as ml

DRAWS = 4000
NO_SIMPLE_FRACTION = Fraction(314159265359, 10**12 + 39)
ONCE_MISSED = [(1, 219), (2, 265), (2, 533), (2, 935), (2, 1081), (2, 1183)]


def check_averages(law, atoms, masses):
    size = np.abs(atoms[masses > 1e-6]).max() or 1.0
    mean = masses @ atoms
    variance = masses @ (atoms - mean) ** 2
    assert law.mean() == approx(mean, abs=1e-9 * size)
    assert law.var() == approx(variance, abs=1e-9 * size**2)
    assert law.expect(lambda x: 2 + np.cos(x / size)) == approx(
        masses @ (2 + np.cos(atoms / size)), rel=1e-9
    )
    assert abs(law.rvs(DRAWS, 0).mean() - mean) < 5 * np.sqrt(variance / DRAWS) + 1e-12


def built(model):
    atoms, masses = np.array(list(model.masses.items()), float).T
    return ml.distribution(model.text), atoms, masses


@pytest.mark.parametrize(("depth", "seed"), [*((1, seed) for seed in range(60)), *ONCE_MISSED])
def test_against_exact_fractions(depth, seed, tmp_path):
    law, atoms, masses = built(Generator(seed).model(depth))
    levels, shown = np.cumsum(masses), masses > 1e-6
    assert_allclose(law.pmf(atoms[shown]), masses[shown], rtol=1e-9)
    assert_allclose(law.cdf(atoms[shown]), levels[shown], rtol=1e-9)
    assert_allclose(law.ppf((levels - masses / 2)[shown][:40]), atoms[shown][:40], atol=1e-12)
    check_averages(law, atoms, masses)
    ml.save(law, tmp_path / "law.json")
    assert_allclose(ml.load(tmp_path / "law.json").pmf(atoms[shown]), masses[shown], rtol=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_steps_that_are_no_simple_fraction(seed):
    generator = Generator(seed, NO_SIMPLE_FRACTION)
    check_averages(*built(generator.combined(generator.leaf())))


def test_a_scaled_count_has_the_atoms_that_one_would_type():
    law = 0.1 * ml.binom(9, 0.5) - 0.3
    typed = [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
    assert law.list_atoms(0.0).tolist() == typed
    assert set(law.rvs(100, 0)) <= set(typed)


def test_a_count_that_was_shifted_from_far_away():
    law = -(0.1 * ml.poisson(1e7) - 1e6)
    assert ml.clip(law, -5, 0).pmf(0.0) == approx(stats.poisson(1e7).cdf(1e7), rel=1e-9)


def test_twins_that_only_some_parts_tell_apart_give_a_warning():
    law = ml.distribution("mixture([0.1*poisson(3), empirical([0.3, 0.1 + 0.2])])")
    with pytest.warns(ml.AccuracyWarning, match="some of its parts tell apart"):
        law.entropy()


@pytest.mark.parametrize("step", [1000.5, 1e9 + 0.5])
def test_a_rounded_count_with_wide_gaps(step):
    k = np.arange(60)
    mean = stats.poisson(3).pmf(k) @ np.floor(step * k)
    assert np.floor(step * ml.poisson(3)).mean() == approx(mean, rel=1e-12)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_density_beyond_the_last_atom_is_not_counted_as_atoms(sign):
    law = ml.mixture([sign * ml.poisson(3), ml.cauchy()])
    assert law.expect(np.ones_like) == approx(1, rel=1e-9)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_atoms_that_are_too_many_to_list_give_a_warning():
    with pytest.warns(ml.AccuracyWarning):
        ml.distribution("mixture([poisson(3), poisson(1e12)])").expect(np.ones_like)
