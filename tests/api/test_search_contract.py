"""What is left out on the wire means the released behaviour."""

import math

import pytest

from varflow_api.codec import decode, encode
from varflow_api.search import SearchOptions, SearchStep
from varflow_api.v1 import search_pb2, study_pb2
from varflow_model.errors import InputError
from varflow_model.limits import ExistingViolations, Security


def test_options_that_are_left_out_have_their_defaults():
    options = decode(search_pb2.SearchOptions(), SearchOptions)
    assert (options.explain, options.repair, options.verbose) == (True, True, False)
    others = SearchOptions(explain=False, repair=False, verbose=True)
    assert decode(encode(others, search_pb2.SearchOptions()), SearchOptions) == others


def test_security_corrects_with_no_tolerance_unless_it_says_otherwise():
    security = decode(study_pb2.Security(outages=["all"]), Security)
    assert (security.tolerance, security.existing_violations) == (0, ExistingViolations.CORRECT)
    other = Security("all", tolerance=0.01, existing_violations="tolerate")
    assert other.existing_violations is ExistingViolations.TOLERATE
    assert decode(encode(other, study_pb2.Security()), Security) == other


@pytest.mark.parametrize("tolerance", [-0.001, 0.5, 2, math.inf, math.nan])
def test_a_tolerance_is_small_and_in_per_unit(tolerance):
    with pytest.raises(InputError, match=r"tolerance: .*p\.u\., not percent or kV"):
        decode(study_pb2.Security(outages=["all"], tolerance=tolerance), Security)


def test_an_unknown_choice_is_refused():
    with pytest.raises(InputError, match='existing_violations: must be "correct" or "tolerate"'):
        Security("all", existing_violations="ignore")


def test_a_step_keeps_gains_that_are_not_finite():
    step = SearchStep("NLP", math.nan, -math.inf, "", 0.0, math.inf, 0.1, "rejected")
    assert repr(decode(encode(step, search_pb2.SearchStep()), SearchStep)) == repr(step)
