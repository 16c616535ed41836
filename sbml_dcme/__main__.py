"""`python -m sbml_dcme` is the `sbml-dcme` command."""

import sys

from sbml_dcme.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
