"""What plugins build with, beyond the names in `mixloom` itself.

Every name here is a promise for all later releases. A helper that one plugin needs belongs in that
plugin.
"""

from pkgutil import resolve_name as _resolve
from typing import TYPE_CHECKING, Any

from mixloom.datatypes.answers import Answers
from mixloom.datatypes.digits import column_text
from mixloom.datatypes.frames import without_pandas
from mixloom.datatypes.markup import Markup
from mixloom.datatypes.table import are_alike, matching_name, side_by_side
from mixloom.distributions.algebra.convolution import convolve
from mixloom.distributions.algebra.random_sums import RandomSum
from mixloom.distributions.algebra.scaled import Scaled
from mixloom.distributions.algebra.sums import Sum, evaluates_sums, has_derived_terms
from mixloom.distributions.algebra.truncated import Truncated
from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.basic.components import Components
from mixloom.distributions.basic.stand_in import StandIn
from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.basic.weights import as_frequencies, normalised
from mixloom.distributions.compounds.compound import Compound
from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.hierarchy import moves_steadily
from mixloom.distributions.compounds.interpolated import ConditionalGrid, suits_a_grid
from mixloom.distributions.compounds.joint_compound import JointCompound
from mixloom.distributions.compounds.latents import Latents
from mixloom.distributions.core.mentions import mark_as_margin
from mixloom.distributions.core.operators import operator
from mixloom.distributions.divergences.divergence import kl, squared_hellinger
from mixloom.distributions.functions import monotone
from mixloom.distributions.functions.derived import Derived
from mixloom.distributions.functions.parts import split
from mixloom.distributions.generic.ends import limit_of_density
from mixloom.distributions.generic.expectation import expect, expect_over_atoms, rule_for
from mixloom.distributions.generic.lattices import lattice_atoms, nearest_of, snap
from mixloom.distributions.generic.survey import survey
from mixloom.distributions.generic.tails import complement, log_mass, mass_between
from mixloom.distributions.generic.transforms import Transform
from mixloom.distributions.lists.law_list import LawList
from mixloom.distributions.lists.likelihood import RowLikelihood
from mixloom.distributions.lists.progress import with_progress
from mixloom.distributions.lists.template import Template
from mixloom.distributions.mixtures.approximation import Approximation
from mixloom.distributions.mixtures.mixture import MAX_COMPONENTS, Mixture, leaves
from mixloom.distributions.multivariate.any_compound import AnyCompound, as_compound, core_of
from mixloom.distributions.multivariate.distances import measured_error
from mixloom.distributions.multivariate.vector import IndependentForm, VectorDistribution
from mixloom.distributions.multivariate.vector_mixture import (
    VectorApproximation,
    VectorCompound,
    VectorMixture,
)
from mixloom.distributions.multivariate.vector_sum import VectorSum
from mixloom.distributions.numerical.unnormalised import Unnormalised
from mixloom.distributions.outline import Outline
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.domains import (
    COUNT,
    INTEGER,
    NONNEGATIVE,
    POSITIVE,
    POSITIVE_OR_INFINITE,
    PROBABILITY,
    REAL,
    Domain,
)
from mixloom.distributions.parametric.member import Member
from mixloom.distributions.parametric.scipy_family import ScipyFamily
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.mixing import table_of_random_sum
from mixloom.distributions.tables.of_laws import table_from_values, table_routes
from mixloom.distributions.tables.pairs import table_of_sum
from mixloom.distributions.tables.table import (
    FLOORS,
    NESTED_LAW,
    TABLE_FLOOR,
    DensityTable,
    is_nested,
    is_slow,
)
from mixloom.errors import (
    LimitError,
    ModelError,
    ignoring_warnings,
    shorten,
    suggest,
    warn_accuracy,
)
from mixloom.expressions.evaluator import Formula
from mixloom.expressions.lists import EmptyListError
from mixloom.expressions.logarithms import log_of
from mixloom.expressions.names import binds_names, look_up, names_in
from mixloom.expressions.values import fields_of
from mixloom.files.access import decode, encoding_of
from mixloom.files.parsing import parsed_json
from mixloom.models import Model, law_or_batch
from mixloom.numerics.arrays import (
    EPS,
    NORMAL_IQR,
    TINY,
    Array,
    as_number,
    as_numbers,
    blocks,
    log_complement,
    log_sum,
    log_sum_by,
)
from mixloom.numerics.charts import Chart
from mixloom.numerics.estimates import Estimate, as_estimate, total, total_along, with_inner_error
from mixloom.numerics.integrals.fourier import FourierIntegral
from mixloom.numerics.integrals.quadrature import between, integrate
from mixloom.numerics.integrals.rules import gauss_rules
from mixloom.numerics.interpolation.cells import EvenCells
from mixloom.numerics.interpolation.piecewise import Piecewise
from mixloom.numerics.interpolation.polynomials import cubics_through
from mixloom.numerics.lazy import computed
from mixloom.numerics.roots import first_crossing, preimages, zoom_maximum
from mixloom.numerics.sampling import Scores
from mixloom.numerics.simple_fractions import tidied
from mixloom.numerics.work import charge, work_done
from mixloom.steps.parameters import InColumns
from mixloom.steps.step import declares_fields, draws_only_for, gathers
from mixloom.steps.strategies import strategies, tolerance_is

# Nearly every program loads the families, which use none of these. Each waits for its first use.
if TYPE_CHECKING:
    import mixloom.steps.canvas as canvas
    from mixloom.distributions import binning
    from mixloom.distributions.lists.groups.likelihood import GroupLikelihood
    from mixloom.distributions.numerical.on_panels import PanelLaw
    from mixloom.numerics.interpolation import log_panels
    from mixloom.running.steps import command, replicate
    from mixloom.steps.bounds import Count, Positive, Share
else:
    _LATER = {
        "canvas": "steps.canvas",
        "binning": "distributions.binning",
        "log_panels": "numerics.interpolation.log_panels",
        "PanelLaw": "distributions.numerical.on_panels:PanelLaw",
        "GroupLikelihood": "distributions.lists.groups.likelihood:GroupLikelihood",
        "command": "running.steps:command",
        "replicate": "running.steps:replicate",
        **{name: f"steps.bounds:{name}" for name in ("Count", "Positive", "Share")},
    }

    def __getattr__(name: str) -> Any:
        if name not in _LATER:
            raise AttributeError(f"module 'mixloom.kit' has no attribute {name!r}")
        return _resolve(f"mixloom.{_LATER[name]}")

    def __dir__() -> list[str]:
        return sorted(__all__)


Shape, Integral = Outline, Estimate  # their names in 0.2

# What the manual documents for a plugin's author.
__all__ = [
    "COUNT",
    "INTEGER",
    "NONNEGATIVE",
    "POSITIVE",
    "POSITIVE_OR_INFINITE",
    "PROBABILITY",
    "REAL",
    "Approximation",
    "Array",
    "Atoms",
    "Compound",
    "Count",
    "Domain",
    "Estimate",
    "LimitError",
    "Member",
    "Mixture",
    "Model",
    "ModelError",
    "Outline",
    "Positive",
    "Query",
    "Route",
    "Share",
    "Sum",
    "VectorApproximation",
    "as_compound",
    "as_number",
    "as_numbers",
    "canvas",
    "charge",
    "evaluates_sums",
    "expect",
    "gauss_rules",
    "measured_error",
    "operator",
    "rule_for",
    "tolerance_is",
    "warn_accuracy",
]

# What only the built-in plugins need, or an earlier release had.
__all__ += [
    "EPS",
    "FLOORS",
    "MAX_COMPONENTS",
    "NESTED_LAW",
    "NORMAL_IQR",
    "TABLE_FLOOR",
    "TINY",
    "Answer",
    "Answers",
    "AnyCompound",
    "Batch",
    "Chart",
    "Components",
    "Conditional",
    "ConditionalGrid",
    "DensityTable",
    "Derived",
    "EmptyListError",
    "EvenCells",
    "Formula",
    "FourierIntegral",
    "GroupLikelihood",
    "InColumns",
    "IndependentForm",
    "Integral",
    "JointCompound",
    "Kind",
    "Latents",
    "LawList",
    "Markup",
    "PanelLaw",
    "Piecewise",
    "RandomSum",
    "RowLikelihood",
    "Scaled",
    "ScipyFamily",
    "Scores",
    "Shape",
    "StandIn",
    "Template",
    "Transform",
    "Truncated",
    "Unnormalised",
    "VectorCompound",
    "VectorDistribution",
    "VectorMixture",
    "VectorSum",
    "are_alike",
    "as_estimate",
    "as_frequencies",
    "between",
    "binds_names",
    "binning",
    "blocks",
    "column_text",
    "command",
    "complement",
    "computed",
    "convolve",
    "core_of",
    "cubics_through",
    "declares_fields",
    "decode",
    "draws_only_for",
    "encoding_of",
    "expect_over_atoms",
    "fast_version",
    "fields_of",
    "first_crossing",
    "gathers",
    "has_derived_terms",
    "ignoring_warnings",
    "integrate",
    "is_nested",
    "is_slow",
    "kl",
    "lattice_atoms",
    "law_or_batch",
    "leaves",
    "limit_of_density",
    "log_complement",
    "log_mass",
    "log_of",
    "log_panels",
    "log_sum",
    "log_sum_by",
    "look_up",
    "mark_as_margin",
    "mass_between",
    "matching_name",
    "monotone",
    "moves_steadily",
    "names_in",
    "nearest_of",
    "normalised",
    "parsed_json",
    "preimages",
    "replicate",
    "shorten",
    "side_by_side",
    "snap",
    "split",
    "squared_hellinger",
    "strategies",
    "suggest",
    "suits_a_grid",
    "survey",
    "table_from_values",
    "table_of_random_sum",
    "table_of_sum",
    "table_routes",
    "tidied",
    "total",
    "total_along",
    "with_inner_error",
    "with_progress",
    "without_pandas",
    "work_done",
    "zoom_maximum",
]
