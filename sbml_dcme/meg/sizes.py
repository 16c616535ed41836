"""The sizes that the a priori chains call for.

The MEGs share `tol` equally. A proved size comes from the upper chain's tail, or from a cap that
the laws never pass.
"""

from collections.abc import Callable

from sbml_dcme.meg.a_priori import ComparisonChains, cut_chains, whole_chains
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.network import Network

_PASSES = 5


def a_priori_sizes(
    network: Network,
    groups: Groups,
    tol: float,
    estimated_sizes: Callable[[Network, Groups, float], list[int]],
) -> tuple[list[int], list[str]]:
    """A size per MEG from the strongest argument that there is for it, and that `basis`."""
    chains = whole_chains(network, groups)
    share = share_of([chain.cap for chain in chains], tol)
    proved = [chain.size_for(share) for chain in chains]
    bases = ["estimate" if size is None else "proved" for size in proved]
    guesses = estimated_sizes(network, groups, share) if None in proved else [0] * len(chains)
    sizes = [
        with_room(chain, guess) if size is None else size
        for chain, guess, size in zip(chains, guesses, proved, strict=True)
    ]
    # Each pass carries the bounds one step further down a cascade.
    for _ in range(_PASSES):
        cut = cut_chains(network, groups, sizes)
        found = [c.size_for(share) if p is None else None for c, p in zip(cut, proved, strict=True)]
        larger = [max(size, need or 0) for size, need in zip(sizes, found, strict=True)]
        if larger == sizes:
            return sizes, [
                b if need is None else "conditional" for b, need in zip(bases, found, strict=True)
            ]
        sizes = larger
    return sizes, bases


def with_room(chain: ComparisonChains, size: int) -> int:
    """The size, raised to allow a jump from the initial level, and lowered to the cap."""
    size = max(size, chain.meg.start + int(chain.meg.jumps.max(initial=0)))
    return min(size, 2**63 - 1 if chain.cap is None else chain.cap)


def share_of(caps: list[int | None], tol: float) -> float:
    """An equal share of `tol` for each MEG that has no cap."""
    return max(tol / max(caps.count(None), 1), 1e-300)
