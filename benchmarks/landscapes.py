"""What reading a landscape costs, beside solving for it."""

from typing import Any

from benchmarks.harness import Report, Values, fastest, measure

_QUESTIONS = {
    "modes": lambda result, _: result.modes("A", "B"),
    "committor": lambda result, _: result.committor("A > B + 20", "B > A + 20"),
    "switching": lambda result, _: result.switching("A", "B"),
    "flux": lambda result, _: result.flux("A", "B"),
    "reaction_rates": lambda result, _: result.reaction_rates,
    "entropy_production": lambda result, _: result.entropy_production(),
    "relaxation_times": lambda result, _: result.relaxation_times(),
    "autocorrelation, 100 lags": lambda result, grid: result.autocorrelation("A", grid / 10),
    "spectrum, 100 frequencies": lambda result, grid: result.spectrum("A", 10 ** (grid / 25 - 2)),
}


def landscapes(report: Report, quick: bool) -> None:
    """Questions to the toggle switch in steady states' time, and the modes of a million states."""
    small = measure("landscapes.questions", 1 if quick else 5, limit=120)
    rows = [
        [name, small.text(name), f"{small[name] / small['seconds']:.2g}"] for name in _QUESTIONS
    ]
    report.table(
        ["Toggle switch", "Seconds", "Steady states"],
        [["steady_state", small.text("seconds"), "1"], *rows],
    )
    report.aim(
        "The dearest question, in steady states",
        max(small[name] for name in _QUESTIONS) / small["seconds"],
        most=5,
    )
    large = measure("landscapes.million", 52 if quick else 99, limit=170)
    names = ("seconds", "modes", "save", "read")
    report.table(
        ["Three-way switch", "Solve, s", "modes, s", "save, s", "read, s"],
        [large.row(f"{large['states']:,.0f} states", dict.fromkeys(names, ".3g"))],
    )
    report.aim("Seconds for its modes", large["modes"], most=10)


def questions(repeats: int) -> Values:
    """Each question to a new result, so that none gains from what another has cached."""
    import numpy as np

    import sbml_dcme as dcme

    model, grid = dcme.example("toggle_switch"), np.arange(100)
    dcme.steady_state(model).relaxation_times(1)
    figures: dict[str, Any] = {"seconds": fastest(lambda: dcme.steady_state(model))[0]}
    for name, ask in _QUESTIONS.items():
        # The bundled switch has one mode, and so no switching times. Tighter binding gives it two.
        tighter = {"kbA": 0.01, "kbB": 0.035, "kuA": 0.1, "kuB": 0.1} if name == "switching" else {}
        results = [dcme.steady_state(dcme.load(model, parameters=tighter)) for _ in range(repeats)]
        figures[name], _ = fastest(lambda: ask(results.pop(), grid), most=repeats)  # noqa: B023
    return figures


def million(size: int) -> Values:
    """The modes of the three-way switch, and saving and reading it."""
    import tempfile

    import sbml_dcme as dcme
    from sbml_dcme.errors import collecting
    from tests.cases import case

    with collecting(), tempfile.TemporaryDirectory() as folder:
        seconds, result = fastest(
            lambda: dcme.steady_state(case("three_way_switch"), sizes=[size] * 3), most=1
        )
        finding, modes = fastest(result.modes)
        saving, reading = (
            fastest(lambda: result.save(folder))[0],
            fastest(lambda: dcme.read(folder))[0],
        )
    assert size < 99 or (len(modes) == 3 and abs(modes["weight"] - 1 / 3).max() < 1e-3)
    return {
        "seconds": seconds,
        "modes": finding,
        "save": saving,
        "read": reading,
        "states": result.info["states"],
    }
