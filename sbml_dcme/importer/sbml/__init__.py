"""From a tree of SBML to a description of its model."""
