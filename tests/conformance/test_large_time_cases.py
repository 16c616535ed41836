"""Published values over time that take too long for the quick tests."""

import pytest

import sbml_dcme as dcme
from tests.cases import case
from tests.conformance.public import PUBLIC


def cascade(copies):
    return dcme.load(case("mapk_cascade"), parameters={"N": copies})


def test_the_cascade_with_three_copies_at_time_30():
    course = dcme.time_course(cascade(3), times=[30])
    assert course.mean.loc[30, "kpp"] == pytest.approx(1.145641, rel=1e-6)
    assert course.errors.loc[30, "error_bound"] <= 1e-9


@pytest.mark.parametrize(("copies", "mean"), [(3, 46.88725), (4, 40.67650)])
def test_the_cascade_reaches_full_activity_in_the_published_time(copies, mean):
    assert dcme.first_passage(cascade(copies), "kpp == N").mean == pytest.approx(mean, rel=1e-6)


def test_goutsias_at_time_100():
    course = dcme.time_course(case("goutsias"), times=[100])
    means = course.mean.loc[100, ["M", "D", "RNA"]].tolist()
    assert means == pytest.approx([7.420114, 4.447661, 1.604845], abs=1e-6)
    assert course.errors.loc[100, "error_bound"] <= 1e-9


def test_an_epidemic_with_latency_at_time_8():
    means = dcme.time_course(case("seir"), times=[8]).mean.loc[8, ["S", "E", "I", "R"]]
    assert means.tolist() == pytest.approx([11.8982, 27.6959, 13.3296, 0.588391], rel=1e-5)


def test_a_set_that_creeps_towards_a_hopeless_size_is_refused_early():
    file = PUBLIC / "stochastic-biomodels" / "BIOMD0000000091.xml"
    model = dcme.load(file, molecules_per_unit=1)
    with pytest.raises(dcme.StateSpaceTooLargeError, match="forecast to take far more"):
        dcme.time_course(model, end=100, max_states=200_000)
