"""The measurement of reading SBML, beside libSBML's bare parse of the same text."""

import libsbml

import sbml_dcme as dcme
from benchmarks.harness import Values, fastest

_MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
_FUNCTION = _MATH.format(
    "<lambda><bvar><ci>k</ci></bvar><bvar><ci>x</ci></bvar><bvar><ci>y</ci></bvar><apply><divide/>"
    "<apply><minus/><apply><times/><ci>k</ci><ci>x</ci></apply><ci>y</ci></apply>"
    "<apply><plus/><cn>1</cn><ci>x</ci><ci>y</ci></apply></apply></lambda>"
)


def chain(reactions: int) -> Values:
    """The times for a chain of so many reactions."""
    text = _text(reactions)
    dcme.example("toggle_switch")
    seconds = fastest(lambda: dcme.load(text), most=1)[0]
    peer = fastest(lambda: libsbml.readSBMLFromString(text), most=1)[0]
    return {"seconds": seconds, "peer": peer, "megabytes": len(text) / 1e6}


def _reaction(number: int) -> str:
    law = f"<apply><ci>net</ci><ci>k</ci><ci>X{number}</ci><ci>X{number + 1}</ci></apply>"
    return f"""<reaction id="J{number}" reversible="true">
  <listOfReactants><speciesReference species="X{number}"/></listOfReactants>
  <listOfProducts><speciesReference species="X{number + 1}"/></listOfProducts>
  <kineticLaw>{_MATH.format(law)}
    <listOfParameters><parameter id="k" value="2"/></listOfParameters></kineticLaw></reaction>"""


def _text(reactions: int) -> str:
    """Reversible conversions in a row, each with a function call and a local parameter."""
    species = '<species id="X{}" compartment="cell" initialAmount="3"/>'
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="chain">
<listOfFunctionDefinitions><functionDefinition id="net">{_FUNCTION}</functionDefinition>
</listOfFunctionDefinitions>
<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
<listOfSpecies>{"".join(species.format(number) for number in range(reactions + 1))}</listOfSpecies>
<listOfReactions>{"".join(map(_reaction, range(reactions)))}</listOfReactions></model></sbml>"""
