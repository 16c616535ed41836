"""Seeded random linear networks with their cells, and both ways to solve them."""

from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import sbml_dcme as dcme
from sbml_dcme.inference import likelihood
from sbml_dcme.inference.experiment import Design, Experiment
from sbml_dcme.inference.information import Information
from sbml_dcme.inference.linear import choice
from sbml_dcme.inference.states import Chains


def listing():
    """Within this, the states are listed."""
    return mock.patch.object(likelihood, "linear_parts", return_value=[])


def generating():
    """Within this, the generating function is taken even where it is slower."""
    return mock.patch.object(choice, "is_faster", return_value=True)


class Case(NamedTuple):
    text: str
    cells: pd.DataFrame
    names: list[str]
    options: dict[str, Any]


def random_case(seed):
    """A promoter of 1 to 3 states that feeds 1 to 3 species, at rest or over time."""
    random, lines, values = np.random.default_rng(seed), [], {}

    def rate(low=0.3, high=3.0):
        values[name := f"k{len(values)}"] = np.exp(random.uniform(np.log(low), np.log(high)))
        return name

    genes, kinds = int(random.integers(1, 4)), int(random.choice([1, 2, 3], p=[0.3, 0.55, 0.15]))
    timing = random.choice(["steady", "start", "rest"])
    signals = [
        "1",
        "(1 + 0.8*sin(2*time))",
        "piecewise(2, time > onset, 0.5)",
        "(0.2 + 3*exp(-((time - 1)/0.1)^2))",
        "level",
    ]
    signal = "1" if timing == "steady" else random.choice(signals)
    for gene in range(genes if genes > 1 else 0):
        after, burst = f"G{(gene + 1) % genes}", " + m X0" * (kinds < 3 and random.random() < 0.15)
        lines.append(f"G{gene} => {after}{burst}; {rate()}*G{gene}*{signal if gene else 1}")
    for gene in {0, random.integers(genes)}:
        made = random.choice(["", "m ", "n "], p=[0.5, 0.3, 0.2]) if kinds < 3 else ""
        lines.append(
            f"=> {made}X{gene % kinds}; {rate(0.5, 2)}*G{gene}*{1 if gene else signal}*size"
        )
    for kind in range(kinds - 1):
        lines.append(f"X{kind} => X{kind + 1}; {rate(1)}*X{kind}")
        lines += [f"X{kind + 1} => X{kind}; {rate(0.1, 1)}*X{kind + 1}"] * (random.random() < 0.3)
        lines += [f"X{kind} => ; {rate()}*X{kind}"] * (random.random() < 0.3)
    lines.append(f"X{kinds - 1} => ; {rate(1)}*X{kinds - 1}*(1 + level)/2")
    names = list(random.choice(list(values), 2, replace=False))
    for name, shift in (("m", ""), ("n", "1 + ")):
        if any(f" {name} " in line for line in lines):
            names.append(mean := rate(0.2, 0.6))
            lines.append(f"{name} := {shift}floor(exponential(ln(1 + 1/{mean})))")
    if signal == "level":
        lines.append("at time >= onset: level = 2.5")
    names += ["onset"] * ("onset" in "".join(lines))
    values |= {f"G{gene}": gene == 0 for gene in range(genes)} | {"size": 1, "level": 1}
    values |= {f"X{kind}": random.choice([0, 0, 3]) for kind in range(kinds)} | {"onset": 0.7}
    lines += [f"{name} = {float(value)}" for name, value in values.items()]

    sums = [f"X{kind}" for kind in range(kinds)] + ["X0 + X1"] * (kinds > 1)
    observe = {f"c{at}": str(x) for at, x in enumerate(random.permutation(sums)[: 1 + seed % 2])}
    options = {"observe": observe, "preequilibrate": timing == "rest" or None}
    cells = pd.DataFrame({label: random.poisson(1.5, 14) for label in observe}).astype(float)
    cells.iloc[0, 0] = 9
    if "X0 + X1" in observe.values():  # a part cannot exceed the whole
        cells[max(observe, key=lambda label: len(observe[label]))] = cells.sum(axis=1)
    cells.iloc[1, -1] = np.nan
    if timing != "steady":
        cells["time"] = random.choice([1.2, 3.0], len(cells))
    if random.random() < 0.25:
        cells["size"] = random.uniform(0.6, 1.6, len(cells))
    each = random.uniform(0.6, 1, len(cells))
    options["capture"] = [None, None, 0.7, each, {"c0": 0.6}][random.integers(5)]
    options["noise"] = {"c0": "poisson(0.3)"} if random.random() < 0.2 else None
    return Case("\n".join(lines), cells, names, options)


def solved(case, tol=1e-9):
    """The evaluation with its gradient, and the information of the cells."""
    model, design = dcme.load(case.text), Design(**case.options)
    experiment = Experiment(model, design.read(case.cells, model), design, case.names)
    position = np.log(list(experiment.start.values()))
    found = likelihood.Likelihood(experiment, tol, Chains(None)).evaluate(position, gradient=True)
    tallies = [x for one in found.solutions for own in one.tallies(case.names) for x in own]
    return found, Information(tallies, len(case.names)).matrix


def check_against_listing(case):
    """Both ways agree within their estimated errors, in the derivatives too."""
    with generating():
        ours, our_information = solved(case)
    with listing():
        listed, information = solved(case)
    assert (ours.method, listed.method) == ("generating function", "listed")
    assert ours.error <= ours.aim
    assert ours.value == pytest.approx(listed.value, abs=ours.error + 2 * listed.aim, rel=0)
    assert ours.gradient == pytest.approx(listed.gradient, abs=1e-4, rel=0)
    assert our_information == pytest.approx(information, abs=1e-4 * information.max(), rel=0)
