"""Small SBML documents, and short ways to ask what a model means."""

import warnings

import pandas as pd

import sbml_dcme as dcme

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
TIME = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'


def sbml(law="<ci>X</ci>", *, level=3, root="", model="", species='initialAmount="3"', **parts):
    """The decay of X in the compartment C, with a parameter k = 2.

    `parts` may give `size`, `reaction` and `reference` (attributes), and `inside_reference`,
    `inside_law`, `parameters` and `more` (elements).
    """
    part = parts.get
    constant = ' constant="true"' * (level == 3)
    for name in ("hasOnlySubstanceUnits", "boundaryCondition", "constant") * (level == 3):
        species += f' {name}="false"' * (name not in species)
    size, reference = part("size", 'size="1"'), part("reference", 'stoichiometry="1"')
    size, reference = (text + constant * ("constant" not in text) for text in (size, reference))
    space = "level3/version2/core" if level == 3 else "level2/version4"
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/{space}" level="{level}" version="{8 - 2 * level}" {root}>
<model id="m" {model}>
<listOfCompartments><compartment id="C" {size}/></listOfCompartments>
<listOfSpecies><species id="X" compartment="C" {species}/></listOfSpecies>
<listOfParameters><parameter id="k" value="2"{constant}/>{part("parameters", "")}</listOfParameters>
<listOfReactions><reaction id="J" {part("reaction", 'reversible="false"')}>
<listOfReactants><speciesReference species="X" {reference}>
{part("inside_reference", "")}</speciesReference></listOfReactants>
<kineticLaw>{MATH.format(law)}{part("inside_law", "")}</kineticLaw>
</reaction></listOfReactions>{part("more", "")}
</model></sbml>
"""


def load(source, **options):
    """Load a model that must give no warning, with its laws as written unless it is a `Model`."""
    if not isinstance(source, dcme.Model):
        options.setdefault("kinetics", "as_written")
    with warnings.catch_warnings():
        warnings.simplefilter("error", dcme.ModelWarning)
        return dcme.load(source, **options)


def rates(model, time=0.0, **counts):
    """Each channel's law at one state."""
    return list(model.propensities(pd.DataFrame([counts]), time=time).iloc[0])


def initial(model):
    return model.species["initial"].to_dict()


def meaning(model):
    """All that decides a model's behaviour, in a form that can be compared."""
    network = model._network
    return network.species, network.initial, network.channels, dict(network.parameters)
