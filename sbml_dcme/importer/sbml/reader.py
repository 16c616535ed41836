"""From the elements of an SBML model of Level 2 or 3 to its description."""

import math
import re

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.cell_draws import with_separate_draws
from sbml_dcme.importer.description import (
    Description,
    Event,
    Reaction,
    Remarks,
    Species,
    StoredDelay,
)
from sbml_dcme.importer.distrib import check_draws
from sbml_dcme.importer.documents.attributes import (
    ID,
    describe,
    flag,
    litres_in,
    molecules_in,
    real,
    required,
)
from sbml_dcme.importer.documents.xml_tree import Element
from sbml_dcme.importer.sbml.bioscrape import read_delay
from sbml_dcme.importer.sbml.mathml import MathReader
from sbml_dcme.network.expression import Expr, number, symbol, symbols

_ANTIMONY_MODEL = "__main"


def read_model(model: Element, level: int, name: str, remarks: Remarks) -> Description:
    """The description of a `<model>`. `name` serves where the model has none."""
    return _Reader(model, level, remarks).description(name)


class _Reader:
    def __init__(self, model: Element, level: int, remarks: Remarks) -> None:
        self.model, self.level, self.remarks = model, level, remarks
        functions = model.items("listOfFunctionDefinitions")
        species = {one.get("id") for one in model.items("listOfSpecies")}
        self.math = MathReader({one.get("id"): one for one in functions}, species, remarks)
        self.units = {unit.get("id"): unit for unit in model.items("listOfUnitDefinitions")}
        self.values: dict[str, float] = {}
        self.names: dict[str, str] = {}
        self.reactions: dict[str, Reaction] = {}
        self.delays: dict[str, StoredDelay] = {}
        self.litres: dict[str, float] = {}
        self._refuse_algebraic_rules()
        self.rules = self._formulas("listOfRules", "variable", skipped="rateRule")
        self.rate_rules = self._formulas("listOfRules", "variable", skipped="assignmentRule")
        self.assignments = self._formulas("listOfInitialAssignments", "symbol")

    def description(self, name: str) -> Description:
        compartments = self._compartments()
        species = dict(self._species(x, compartments) for x in self.model.items("listOfSpecies"))
        for parameter in self.model.items("listOfParameters"):
            self._declare(parameter, real(parameter, "value"))
        for place, element in enumerate(self.model.items("listOfReactions"), start=1):
            reaction = self._new_name(element, element.get("id") or f"_reaction{place}")
            self.reactions[reaction] = self._reaction(element, reaction, species)
        events = [self._event(*pair) for pair in enumerate(self.model.items("listOfEvents"), 1)]
        extent = self.model.get("extentUnits") if self.level == 3 else "substance"
        own_name = self.model.get("id", self.model.get("name"))
        description = Description(
            name=name if own_name in ("", _ANTIMONY_MODEL) else own_name,
            species=species,
            values=self.values,
            initial_assignments=self.assignments,
            rules=self.rules,
            reactions=self.reactions,
            events=tuple(event for event in events if event),
            extent_molecules=molecules_in(extent, self.units),
            moles_by_default=self.level < 3,
            names=self.names,
            has_draws=self.math.draws > 0,
            notes=tuple(self.remarks.notes),
            warnings=tuple(self.remarks.warnings),
            litres=self.litres,
            rate_rules=self.rate_rules,
            delays=self.delays,
        )
        if description.has_draws:
            check_draws(description)
            return with_separate_draws(description)
        return description

    def _new_name(self, element: Element, name: str, prefix: str = "") -> str:
        if not ID.fullmatch(name):
            raise ModelError(
                f"{name[:60]!r} at line {element.line} is not a legal id. Use A-Z, 0-9 and _."
            )
        name = prefix + name
        if name in self.values or name in self.reactions:
            raise ModelError(
                f"The id {name} is used twice, again at line {element.line}. Rename one."
            )
        if display := " ".join(element.get("name").split()):
            self.names[name] = display
        return name

    def _declare(self, element: Element, value: float, prefix: str = "") -> str:
        name = self._new_name(element, required(element, "id"), prefix)
        self.values[name] = value
        return name

    def _refuse_algebraic_rules(self) -> None:
        for rule in self.model.items("listOfRules"):
            if rule.tag == "algebraicRule" and (formula := self.math.read(rule, "a rule")):
                raise ModelError(
                    "Algebraic rules are not supported, and the model has one in "
                    f"{listing(sorted(symbols(formula)))}. Write it as an assignment rule."
                )

    def _formulas(
        self, list_tag: str, target: str, holder: Element | None = None, skipped: str = ""
    ) -> dict[str, Expr]:
        """The formula that each member of a list assigns, by its target."""
        formulas: dict[str, Expr] = {}
        for element in (holder or self.model).items(list_tag):
            if element.tag == skipped:
                continue
            kind = re.sub("([A-Z])", r" \1", element.tag).lower()
            formula = self.math.read(element, f"the {kind} for {element.get(target)}")
            if formula is not None:
                formulas[required(element, target)] = formula
        return formulas

    def _compartments(self) -> dict[str, bool]:
        """Declare the compartments, and say of each whether it has an extent in space."""
        spatial, unset = {}, []
        for element in self.model.items("listOfCompartments"):
            size = real(element, "size")
            name = self._declare(element, 1.0 if math.isnan(size) else size)
            is_unset = math.isnan(size) and name not in self.rules and name not in self.assignments
            dimensions = real(element, "spatialDimensions", 3)
            default_unit = self.model.get("volumeUnits") if self.level == 3 else "volume"
            litres = litres_in(element.get("units") or default_unit, self.units)
            if dimensions != 3 or litres is not None:
                self.litres[name] = litres if dimensions == 3 and litres else math.nan
            is_point = dimensions == 0
            spatial[name] = not (is_point and (is_unset or self.level < 3))
            if is_unset and spatial[name]:
                unset.append(name)
        if unset:
            self.remarks.note(f"No size is set for compartment {listing(unset)}, so it is 1.")
        return spatial

    def _species(self, element: Element, compartments: dict[str, bool]) -> tuple[str, Species]:
        amount, concentration = (
            real(element, "initialAmount"),
            real(element, "initialConcentration"),
        )
        name = self._declare(element, concentration if math.isnan(amount) else amount)
        compartment = required(element, "compartment")
        if compartment not in compartments:
            raise ModelError(
                f"Species {name} is in {compartment}, which is no compartment. Add it."
            )
        reads_amount = flag(element, "hasOnlySubstanceUnits")
        has_value = name not in self.assignments and not math.isnan(self.values[name])
        default_unit = self.model.get("substanceUnits") if self.level == 3 else "substance"
        factor = element.get("conversionFactor") or self.model.get("conversionFactor")
        return name, Species(
            compartment=compartment if compartments[compartment] else None,
            reads_amount=reads_amount,
            starts_as_amount=math.isnan(concentration) if has_value else reads_amount,
            held=flag(element, "boundaryCondition") or flag(element, "constant"),
            conversion_factor=factor or None,
            declared_molecules=molecules_in(
                element.get("substanceUnits") or default_unit, self.units
            ),
        )

    def _reaction(self, element: Element, name: str, species: dict[str, Species]) -> Reaction:
        if flag(element, "fast"):
            raise ModelError(
                f"Fast reactions are not supported, and {name} is one. Unset `fast` and give it "
                "large rate constants."
            )
        holder = element.child("kineticLaw")
        parameters = holder.items("listOfParameters", "listOfLocalParameters") if holder else []
        local = {
            parameter.get("id"): symbol(
                self._declare(parameter, real(parameter, "value"), f"{name}.")
            )
            for parameter in parameters
        }
        law = self.math.read(holder, f"the law of reaction {name}", local)
        if law is None:
            raise ModelError(f"Reaction {name} has no kinetic law. Give it one, such as k*X.")
        reactants, products = (
            tuple(self._participant(reference, name, species) for reference in element.items(side))
            for side in ("listOfReactants", "listOfProducts")
        )
        reaction = Reaction(reactants, products, law, flag(element, "reversible", True))
        reaction, delay = read_delay(element, name, reaction, species, local, self.remarks)
        self.delays |= {name: delay} if delay else {}
        return reaction

    def _participant(
        self, reference: Element, reaction: str, species: dict[str, Species]
    ) -> tuple[str, Expr]:
        name = required(reference, "species")
        if name not in species:
            raise ModelError(f"Reaction {reaction} uses {name}, which is no species. Declare it.")
        label = f"the stoichiometry of {name} in reaction {reaction}"
        formula = self.math.read(reference.child("stoichiometryMath"), label)
        value = real(reference, "stoichiometry", 1.0)
        own = reference.get("id")
        is_assigned = own in self.rules or own in self.assignments
        if self.level == 3 and not reference.get("stoichiometry") and not is_assigned:
            self.remarks.note(f"No value is set for {label}, so it is 1.")
        if not own or (self.level < 3 and own in self.values):
            return name, formula or number(value)
        self._declare(reference, value)
        self.assignments.setdefault(own, number(value))
        if formula:
            self.rules[own] = formula
        return name, symbol(own)

    def _event(self, place: int, element: Element) -> Event | None:
        """An event, or None for one that can have no effect."""
        name = element.get("id") or f"number {place}"
        holder = element.child("trigger")
        trigger = self.math.read(holder, f"the trigger of event {name}")
        assignments = self._formulas("listOfEventAssignments", "variable", element)
        if holder is None or trigger is None or not assignments:
            self.remarks.note(
                f"The {describe(element)} lacks a trigger or an effect, and is left out."
            )
            return None
        return Event(
            name=name,
            trigger=trigger,
            assignments=tuple(assignments.items()),
            delay=self.math.read(element.child("delay"), f"the delay of event {name}"),
            priority=self.math.read(element.child("priority"), f"the priority of event {name}"),
            initial_value=flag(holder, "initialValue", True),
            persistent=flag(holder, "persistent", True),
            uses_trigger_values=flag(element, "useValuesFromTriggerTime", True),
        )
