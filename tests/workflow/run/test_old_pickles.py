"""A cached pickle may name a class by a module that has since moved."""

import pickle

import pytest

import mixloom as ml
from mixloom.cache.pickles import unpickled


def pickled_from(module, value):
    return pickle.dumps(value, 0).replace(type(value).__module__.encode(), module.encode())


@pytest.mark.parametrize("module", ["mixloom.distributions.core.atoms", "mixloom.errors"])
def test_a_class_of_the_engine_is_found_by_its_name(module):
    assert unpickled(pickled_from(module, ml.empirical([1, 2, 2, 3]))).pmf(2) == 0.5


def test_a_class_of_a_plugin_is_found_in_that_plugin():
    law = ml.direct("compound(norm(m), m=norm())")
    assert unpickled(pickled_from("mixloom_plugins.direct.gone", law)).cdf(1) == law.cdf(1)


def test_a_class_that_is_gone_is_an_error_of_ours():
    with pytest.raises(ml.MixloomError, match="Gone of another release"):
        unpickled(b"cmixloom.errors\nGone\n.")


def test_no_other_package_is_searched():
    with pytest.raises(ModuleNotFoundError):
        unpickled(b"cmixloom_of_mine\nTable\n.")
