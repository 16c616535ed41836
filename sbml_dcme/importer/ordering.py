"""The order in which definitions that refer to each other can be worked out."""

from collections.abc import Callable, Container, Iterable, Iterator

from sbml_dcme.errors import ModelError, listing


def in_order(
    names: Iterable[str], needs: Callable[[str], Iterable[str]], done: Container[str] = ()
) -> Iterator[str]:
    """The names and all that they need, but for those `done`, each after what it needs."""
    finished: set[str] = set()
    path: dict[str, None] = {}
    pending = [iter(names)]
    while pending:
        name = next(pending[-1], None)
        if name is None:
            pending.pop()
            if path:
                name, _ = path.popitem()
                finished.add(name)
                yield name
        elif name in path:
            circle = list(path)[list(path).index(name) :]
            raise ModelError(
                f"The definition of {name} depends on itself (through {listing(circle)}). "
                "Give one of these a value instead."
            )
        elif name not in finished and name not in done:
            if waiting := [n for n in needs(name) if n not in finished and n not in done]:
                path[name] = None
                pending.append(iter(sorted(waiting)))
            else:
                finished.add(name)
                yield name
