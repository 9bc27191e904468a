"""What plugins build with, beyond the names in `mixloom` itself."""

from mixloom.distributions.affine import Sum, evaluates_sums
from mixloom.distributions.approximation import Approximation
from mixloom.distributions.atoms import Atoms
from mixloom.distributions.base import Kind, Shape
from mixloom.distributions.batch import Batch
from mixloom.distributions.components import Components, Stack
from mixloom.distributions.compound import Compound
from mixloom.distributions.conditional import Conditional
from mixloom.distributions.divergence import kl
from mixloom.distributions.fallbacks import expect, log_mass, rule_for, survey
from mixloom.distributions.family import (
    COUNT,
    INTEGER,
    NONNEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    Domain,
)
from mixloom.distributions.member import Member
from mixloom.distributions.mixture import MAX_COMPONENTS, Mixture
from mixloom.distributions.scipy_family import ScipyFamily
from mixloom.distributions.unnormalised import Unnormalised
from mixloom.distributions.vector import VectorDistribution
from mixloom.distributions.vector_mixture import VectorApproximation, VectorCompound
from mixloom.errors import LimitError, ModelError, suggest, warn_accuracy
from mixloom.expressions.evaluator import Formula
from mixloom.expressions.logarithms import log_of
from mixloom.expressions.names import binds_names, look_up
from mixloom.files import decode
from mixloom.models import Model
from mixloom.numerics.arrays import (
    EPS,
    Array,
    as_number,
    as_numbers,
    blocks,
    log_complement,
    log_sum,
)
from mixloom.numerics.quadrature import between, integrate
from mixloom.numerics.roots import first_crossing, local_maxima, zoom_maximum
from mixloom.steps import declares_fields

__all__ = [
    "COUNT",
    "EPS",
    "INTEGER",
    "MAX_COMPONENTS",
    "NONNEGATIVE",
    "POSITIVE",
    "PROBABILITY",
    "REAL",
    "Approximation",
    "Array",
    "Atoms",
    "Batch",
    "Components",
    "Compound",
    "Conditional",
    "Domain",
    "Formula",
    "Kind",
    "LimitError",
    "Member",
    "Mixture",
    "Model",
    "ModelError",
    "ScipyFamily",
    "Shape",
    "Stack",
    "Sum",
    "Unnormalised",
    "VectorApproximation",
    "VectorCompound",
    "VectorDistribution",
    "as_number",
    "as_numbers",
    "between",
    "binds_names",
    "blocks",
    "declares_fields",
    "decode",
    "evaluates_sums",
    "expect",
    "first_crossing",
    "integrate",
    "kl",
    "local_maxima",
    "log_complement",
    "log_mass",
    "log_of",
    "log_sum",
    "look_up",
    "rule_for",
    "suggest",
    "survey",
    "warn_accuracy",
    "zoom_maximum",
]
