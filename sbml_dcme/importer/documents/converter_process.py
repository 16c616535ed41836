"""The program that runs Antimony and libSBML, in a process of its own.

Both libraries can crash or run for ever on faulty input, and Antimony keeps global state that a
user's tellurium shares. This file is run as a script and imports nothing from the package. It
answers each request on standard input with `(succeeded, text, details)` on standard output.
"""

import marshal
import os
import re
import signal
import sys
from typing import Any

_MOST_MEMORY = 3 * 2**30
_MOST_REACTIONS = 1000
_OLDEST_ANTIMONY = [3, 1]
_FIRST_PACKAGE_RULE = 100_000
_IGNORED_PACKAGES = ("fbc", "layout", "render", "groups", "req")

Reply = tuple[bool, str, list[Any]]


def _from_antimony(text: str, seconds: float) -> Reply:
    """Flat SBML and the names of the models that the text defines, the one converted first.

    Without a usable Antimony, the details say why.
    """
    try:
        import antimony
    except (ImportError, OSError) as error:
        return False, "", [f"it cannot be imported ({error})"]
    version = getattr(antimony, "__version__", "0")
    if [int(part) for part in re.findall(r"\d+", version)[:2]] < _OLDEST_ANTIMONY:
        return False, "", [f"version {version} is installed, which misreads initial amounts"]
    _limit_time(seconds)
    try:
        if antimony.loadAntimonyString(text) < 0:
            return False, antimony.getLastError(), []
        main = antimony.getMainModuleName()
        sbml = antimony.getSBMLString(main)
        if not sbml:
            return False, antimony.getLastError(), []
        return True, sbml, [main, *(name for name in antimony.getModuleNames() if name != main)]
    finally:
        antimony.clearPreviousLoads()
        antimony.freeAll()


def _validate(text: str, seconds: float) -> Reply:
    """The errors of an SBML document."""
    document = _read(text, seconds)
    return True, "", _errors(document) + _inconsistencies(document)


def _read(text: str, seconds: float) -> Any:
    import libsbml

    _limit_time(seconds)
    return libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)


def _errors(document: Any) -> list[tuple[int, int, str]]:
    """The rule, line and text of each error in a document's log, which is emptied."""
    found = []
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getPackage() not in _IGNORED_PACKAGES:
            last = error.getMessage().strip().rpartition("\n")[2].strip()
            text = error.getShortMessage() if last.startswith("Reference:") else last
            found.append((error.getErrorId(), error.getLine(), text))
    document.getErrorLog().clearLog()
    return found


def _inconsistencies(document: Any) -> list[tuple[int, int, str]]:
    """Each kind of rule is checked alone, since libSBML stops after the first kind that fails.

    Units are left out: most published models break those rules, and counts do not rest on them.
    So is what takes more than linear time and the reader sees to itself: circular definitions,
    and the reactions and formulas of a large model.
    """
    import libsbml

    found, model = _check(document, "IDENTIFIER_CONSISTENCY"), document.getModel()
    if model is None:
        return found
    is_large = model.getNumReactions() > _MOST_REACTIONS
    if is_large:
        _thin_out(model)
    else:
        found += _check(document, "MATHML_CONSISTENCY")
    for one in (*model.getListOfRules(), *model.getListOfInitialAssignments()):
        one.setMath(libsbml.parseL3Formula("0"))
    general = _check(document, "GENERAL_CONSISTENCY")
    # A package would miss the reactions that were removed.
    return found + [one for one in general if not is_large or one[0] < _FIRST_PACKAGE_RULE]


def _check(document: Any, chosen: str) -> list[tuple[int, int, str]]:
    import libsbml

    kinds = [f"{kind}_CONSISTENCY" for kind in ("IDENTIFIER", "MATHML", "GENERAL", "UNITS", "SBO")]
    for kind in (*kinds, "OVERDETERMINED_MODEL", "MODELING_PRACTICE"):
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{kind}"), kind == chosen)
    document.checkConsistency()
    return _errors(document)


def _thin_out(model: Any) -> None:
    """Remove the reactions after the first, but for those whose stoichiometry is assigned."""
    assigned = {rule.getVariable() for rule in model.getListOfRules()}
    assigned |= {one.getSymbol() for one in model.getListOfInitialAssignments()}
    for event in model.getListOfEvents():
        assigned |= {one.getVariable() for one in event.getListOfEventAssignments()}
    for place in range(model.getNumReactions() - 1, 0, -1):
        reaction = model.getReaction(place)
        parts = (*reaction.getListOfReactants(), *reaction.getListOfProducts()) if assigned else ()
        if assigned.isdisjoint(part.getId() for part in parts):
            model.removeReaction(place)


def _from_sbml(text: str, seconds: float) -> Reply:
    """SBML of Level 1 raised to Level 2, or with its submodels flattened, and its errors."""
    import libsbml

    document = _read(text, seconds)
    faults = _errors(document)
    if document.getLevel() == 1:
        succeeded = document.setLevelAndVersion(2, 4, False)
    else:
        document.setLocationURI("file:model.xml")
        properties = libsbml.ConversionProperties()
        properties.addOption("flatten comp", True)
        properties.addOption("performValidation", False)
        properties.addOption("abortIfUnflattenable", "none")
        succeeded = document.convert(properties) == libsbml.LIBSBML_OPERATION_SUCCESS
    if succeeded:
        document.getErrorLog().clearLog()
        flat = libsbml.writeSBMLToString(document)
        return True, flat, faults + _inconsistencies(document)
    return False, " ".join(text for *_, text in (faults + _errors(document))[-3:]), []


def _limit_time(seconds: float) -> None:
    """End this process after that much further processor time; 0 lifts the limit."""
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, seconds)


def _limit_memory() -> None:
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        if soft == resource.RLIM_INFINITY or soft > _MOST_MEMORY:
            resource.setrlimit(resource.RLIMIT_AS, (_MOST_MEMORY, hard))


def _serve() -> None:
    """Answer requests until standard input is closed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _limit_memory()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing the libraries print is taken for a reply
    home = os.path.dirname(os.path.abspath(__file__))
    jobs = {"antimony": _from_antimony, "sbml": _from_sbml, "validate": _validate}
    while True:
        try:
            job, text, folder, seconds, sys.path[:] = marshal.load(sys.stdin.buffer)
        except EOFError:
            return
        os.chdir(folder or home)
        try:
            reply = jobs[job](text, seconds)
        except Exception as error:
            reply = False, f"{type(error).__name__}: {error}", []
        _limit_time(0)
        os.chdir(home)
        marshal.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    _serve()
