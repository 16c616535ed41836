"""Display names: what a file calls things beside their ids.

Many tools generate ids, such as `mw2f1c...` or `__s3`, and keep the modeller's word as the display
name. An id always wins over a display name that is spelt the same.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any

from sbml_dcme.errors import ModelError, listing, unknown_name

_GENERATED = re.compile(
    r"\w*[0-9a-f]{8}(_?[0-9a-f]{4}){3}\w*"
    r"|_*(s|sp|species|x|c|compartment|p|par|parameter|k|r|re|j|v|rxn|reaction|obs|id|copasi)"
    r"_*\d+",
    re.IGNORECASE,
)


def find_id(name: Any, ids: Collection[str], names: Mapping[str, str]) -> str | None:
    """The one of `ids` that is `name` or has it as its display name. Refuses an ambiguous one."""
    if not isinstance(name, str):
        return None
    if name in ids:
        return name
    found = [known for known, display in names.items() if display == name and known in ids]
    if len(found) > 1:
        raise ModelError(
            f"{name[:200]!r} is the display name of {listing(found)}. Use one of these ids."
        )
    return found[0] if found else None


def id_of(name: Any, ids: Collection[str], names: Mapping[str, str], kind: str) -> str:
    """Like `find_id`, but refuses an unknown name too. `kind` is a word such as "species"."""
    found = find_id(name, ids, names)
    if found is None:
        raise unknown_name(kind, name, dict.fromkeys(label(known, names) for known in ids))
    return found


def label(known: str, names: Mapping[str, str]) -> str:
    """What to show for an id: its display name if the id is generated, or else the id."""
    is_generated = known in names and _GENERATED.fullmatch(known.rpartition(".")[2])
    return names[known] if is_generated else known
