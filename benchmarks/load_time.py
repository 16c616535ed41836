"""How the time to load a model grows with its size, beside libSBML's time to parse the same text.

Run as `python -m benchmarks.load_time`. The smallest model is as long as the largest BioModels file
of the conformance run (0.39 MB), and the largest ten times that. Times are CPU time.
"""

import time

import libsbml

import sbml_dcme as dcme

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
FUNCTION = MATH.format(
    "<lambda><bvar><ci>k</ci></bvar><bvar><ci>x</ci></bvar><bvar><ci>y</ci></bvar><apply><divide/>"
    "<apply><minus/><apply><times/><ci>k</ci><ci>x</ci></apply><ci>y</ci></apply>"
    "<apply><plus/><cn>1</cn><ci>x</ci><ci>y</ci></apply></apply></lambda>"
)
REACTIONS_IN_SMALLEST = 830


def reaction(number):
    law = f"<apply><ci>net</ci><ci>k</ci><ci>X{number}</ci><ci>X{number + 1}</ci></apply>"
    return f"""<reaction id="J{number}" reversible="true">
  <listOfReactants><speciesReference species="X{number}"/></listOfReactants>
  <listOfProducts><speciesReference species="X{number + 1}"/></listOfProducts>
  <kineticLaw>{MATH.format(law)}
    <listOfParameters><parameter id="k" value="2"/></listOfParameters></kineticLaw></reaction>"""


def chain(reactions):
    """Reversible conversions in a row, each with a function call and a local parameter."""
    species = '<species id="X{}" compartment="cell" initialAmount="3"/>'
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="chain">
<listOfFunctionDefinitions><functionDefinition id="net">{FUNCTION}</functionDefinition>
</listOfFunctionDefinitions>
<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
<listOfSpecies>{"".join(species.format(number) for number in range(reactions + 1))}</listOfSpecies>
<listOfReactions>{"".join(map(reaction, range(reactions)))}</listOfReactions></model></sbml>"""


def seconds(work, *args, repeats=1, **options):
    """The least time of some runs."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        work(*args, **options)
        times.append(time.process_time() - began)
    return min(times)


def main():
    toggle = dcme.example("toggle_switch")
    first = seconds(dcme.example, "toggle_switch", repeats=5)
    again = seconds(dcme.load, toggle, parameters={"ksA": 30}, repeats=5)
    print(f"toggle_switch: {1e3 * first:.1f} ms to load, {1e3 * again:.1f} ms for a changed copy")
    print("reactions     MB  load (s)  s per MB  times libSBML's parse")
    per_megabyte = []
    for factor in (1, 10):
        reactions = REACTIONS_IN_SMALLEST * factor
        text = chain(reactions)
        ours, theirs = seconds(dcme.load, text), seconds(libsbml.readSBMLFromString, text)
        per_megabyte.append(ours / len(text) * 1e6)
        print(
            f"{reactions:9} {len(text) / 1e6:6.2f} {ours:9.2f} {per_megabyte[-1]:9.2f} "
            f"{ours / theirs:22.1f}"
        )
    growth = per_megabyte[-1] / per_megabyte[0]
    print(f"At ten times the size, a megabyte takes {growth:.2f} times as long.")


if __name__ == "__main__":
    main()
