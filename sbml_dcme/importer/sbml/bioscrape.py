"""The delay of a reaction, as bioscrape stores it in an annotation.

The text of its element `DelayType` is like `type=gamma reactants= products=M,M k=shape theta=size`.
Those reactants and products come on top of the reaction's own, at the end of the delay. bioscrape
takes a Gaussian delay that comes out negative as none.
"""

from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import replace

from sbml_dcme.errors import listing
from sbml_dcme.importer.description import Reaction, Remarks, StoredDelay
from sbml_dcme.importer.documents.xml_tree import DELAY_TAG, Element
from sbml_dcme.network.expression import ONE, Expr

_SIDES = ("reactants", "products")
_KINDS = {
    "fixed": ("{}", ("delay",)),
    "gaussian": ("max(0, normal({}, {}))", ("mean", "std")),
    "gamma": ("gamma({}, {})", ("k", "theta")),
    "none": ("0", ()),
}


def read_delay(
    element: Element,
    name: str,
    reaction: Reaction,
    species: Container[str],
    local: Mapping[str, Expr],
    remarks: Remarks,
) -> tuple[Reaction, StoredDelay | None]:
    """The reaction with its late reactants and products, and its delay if it has one."""
    texts = [one.text for one in element.annotations or () if one.tag == DELAY_TAG]
    if not texts:
        return reaction, None
    fields = dict(word.partition("=")[::2] for word in texts[0].split())
    sides = [[one for one in fields.get(side, "").split(",") if one] for side in _SIDES]
    if unknown := [one[:60] for side in sides for one in side if one not in species]:
        remarks.warn(
            f"The delay that bioscrape stored for reaction {name} names {listing(unknown)}, which "
            "is no species and is left out. Declare it."
        )
    used, made = ([one for one in side if one in species] for side in sides)
    reaction = replace(
        reaction,
        reactants=(*reaction.reactants, *((one, ONE) for one in used)),
        products=(*reaction.products, *((one, ONE) for one in made)),
    )
    changes = Counter(made)
    changes.subtract(used)
    form, keys = _KINDS.get(fields.get("type", "").lower(), ("", ()))
    if not form or len(texts) > 1 or fields.keys() - {*_SIDES, "type"} != set(keys):
        remarks.warn(
            f"The delay that bioscrape stored for reaction {name}, {texts[0][:100]!r}, cannot be "
            "read. Unless `delays` gives one, all of the reaction happens at once."
        )
        form, keys = _KINDS["none"]
    values = (local[fields[key]].name if fields[key] in local else fields[key] for key in keys)
    late = tuple((one, by) for one, by in changes.items() if by)
    return reaction, StoredDelay(form.format(*values), late) if late else None
