"""The models that tests share."""

from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def case(name):
    """The path of a bundled or test model's Antimony source."""
    bundled = ROOT / "sbml_models" / f"{name}.ant"
    return bundled if bundled.exists() else ROOT / "tests" / "models" / f"{name}.ant"
