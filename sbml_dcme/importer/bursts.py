"""Random bursts: from a stoichiometry that is drawn, or from the option `bursts`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from sbml_dcme.errors import ModelError, Remedy
from sbml_dcme.importer.description import Remarks
from sbml_dcme.importer.distrib import check_parameters, drawn_size
from sbml_dcme.network.algebra import linear_terms, simplify
from sbml_dcme.network.draws import draw, draws_in
from sbml_dcme.network.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    depends_on_time,
    fold,
    substitute,
    symbol,
    walk,
)
from sbml_dcme.network.network import Burst, Channel, Network
from sbml_dcme.network.parser import parse
from sbml_dcme.network.text import to_text

_SIZE = symbol("#size")
_MOST_CASES = 64


def guarded_cases(formulas: Sequence[Expr], reaction: str) -> list[tuple[Expr, Sequence[Expr]]]:
    """Stoichiometries with draws under `piecewise`, as conditions and the formulas under each."""
    cases, waiting = [], [(ONE, formulas)]
    while waiting:
        condition, formulas = waiting.pop()
        choices = [node for node in walk(*formulas) if node.op == "if" and draws_in(node)]
        guards = [node.args[0] for node in choices if not draws_in(node.args[0])]
        if not guards:
            cases.append((condition, formulas))
        elif len(cases) + len(waiting) > _MOST_CASES:
            raise ModelError(
                f"The size of the bursts of reaction {reaction} has over {_MOST_CASES} cases. Put "
                "the conditions in the draw's parameters instead."
            )
        for holds in (False, True) if guards else ():
            own = apply("ne" if holds else "eq", guards[-1], ZERO)
            taken = [_branch(formula, guards[-1], holds) for formula in formulas]
            waiting.append((own if condition is ONE else apply("and", condition, own), taken))
    return cases


def _branch(formula: Expr, guard: Expr, holds: bool) -> Expr:
    def choose(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "if" and node.args[0] is guard:
            return args[1] if holds else args[2]
        return apply(node.op, *args) if args else node

    return fold(formula, choose)


def drawn_stoichiometry(
    formula: Expr, constants: Mapping[str, float], label: str
) -> tuple[float, float, Expr | None]:
    """A random stoichiometry as a number, plus a multiple of a draw if it has one: these three."""
    formula = drawn_size(formula, label)
    draws = draws_in(formula)
    size = draws[0] if draws else None
    line = fold(formula, lambda n, args: _SIZE if n is size else apply(n.op, *args) if args else n)
    terms = linear_terms(simplify(substitute(line, constants)))
    if (
        len(draws) > 1
        or not terms.keys() <= {ONE, _SIZE}
        or not all(x >= 0 for x in terms.values())
    ):
        raise ModelError(
            f"A burst must be a whole multiple of one draw plus a whole number, but {label} is "
            f"{to_text(formula)[:80]}. Write it as in 1 + poisson(b)."
        )
    return terms.get(ONE, 0.0), terms.get(_SIZE, 0.0), size


def with_bursts(network: Network, means: Mapping[str, str], remarks: Remarks) -> Network:
    """The network in which what these reactions make comes in geometric bursts of these means."""
    channels = list(network.channels)
    for place, channel in enumerate(channels if means else ()):
        if channel.reaction in means:
            try:
                mean = parse(means[channel.reaction], network)
            except ModelError as error:
                raise ModelError(
                    f"In `bursts`, for reaction {channel.reaction}: {error} A new parameter needs "
                    "a value in `parameters`."
                ) from None
            channels[place] = _bursting(channel, mean, means)
    network = replace(network, channels=tuple(channels)) if means else network
    for channel in channels:
        if channel.burst:
            _check(channel, channel.burst, network)
            remarks.note(f"Reaction {channel.reaction} fires in random bursts: {channel.equation}.")
    return network


def _bursting(channel: Channel, mean: Expr, means: Mapping[str, str]) -> Channel:
    name, used = channel.reaction, dict(channel.reactants)
    made = tuple((s, n - used.get(s, 0)) for s, n in channel.products if n > used.get(s, 0))
    others = {reaction: size for reaction, size in means.items() if reaction != name}
    removal = Remedy(f"Remove {name} from `bursts`.", {"bursts": others})
    if channel.burst:
        raise ModelError(f"Reaction {name} already makes random bursts.", remedies=[removal])
    if channel.name != name:
        raise ModelError(
            f"Reaction {name} in `bursts` runs both ways.",
            remedies=[Remedy("Write its directions as two reactions."), removal],
        )
    if not made:
        raise ModelError(
            f"Reaction {name} in `bursts` makes no species that can change.", remedies=[removal]
        )
    kept = tuple((s, min(n, used[s])) for s, n in channel.products if s in used)
    return replace(channel, products=kept, burst=Burst(made, draw("geometric", [mean], 0)))


def _check(channel: Channel, burst: Burst, network: Network) -> None:
    label = f"the bursts of reaction {channel.reaction}"
    if depends_on_time(burst.size):
        raise ModelError(
            f"The size of {label} reads the time, which is not supported. Let events change it."
        )
    for event in network.state_events:
        if burst.size.args[-1] in walk(*(value for _, value in event.assignments)):
            raise ModelError(
                f"Event {event.name} reads the draw that gives the size of {label}, which is not "
                "supported. Give the event a draw of its own, or let it read the counts."
            )
    if network.bind(channel.law) is not ZERO:
        check_parameters(burst.size, network.parameters, label)
