"""From files, archives and Antimony text to one tree of flat SBML."""
