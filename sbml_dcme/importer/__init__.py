"""SBML, Antimony and RoadRunner models to a network. The only user of libSBML."""
