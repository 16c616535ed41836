"""The models that tests share."""

from pathlib import Path

from hypothesis import strategies as st

ROOT = Path(__file__).resolve().parent.parent


def case(name):
    """The path of a bundled or test model's Antimony source."""
    bundled = ROOT / "sbml_models" / f"{name}.ant"
    return bundled if bundled.exists() else ROOT / "tests" / "models" / f"{name}.ant"


@st.composite
def networks(draw, species="ABC"):
    """Antimony text of a small random mass-action network."""
    side = st.lists(st.sampled_from(species), max_size=2)
    lines = []
    for _ in range(draw(st.integers(1, 6))):
        reactants, products = draw(side), draw(side)
        factors = [f"({name} - {reactants[:i].count(name)})" for i, name in enumerate(reactants)]
        law = "*".join([str(draw(st.sampled_from([0.01, 0.5, 1, 3, 40]))), *factors])
        if reactants or products:
            lines.append(f"{' + '.join(reactants)} => {' + '.join(products)}; {law}")
    lines += [f"species {name} = {draw(st.integers(0, 3))}" for name in species]
    return "\n".join(lines)


def distance(first, second):
    """The total variation distance between two results."""
    species = list(first.landscape.columns[:-1])
    one, other = (result.landscape.set_index(species)["probability"] for result in (first, second))
    return one.sub(other, fill_value=0).abs().sum() / 2
