"""Liu and Ma (2014): NNTR against UTR, NTR and BLS, Tables 5.1 to 5.8."""

import jax
from matplotlib.figure import Figure

import jaxtr
from benchmarks.papers.cases import Row
from benchmarks.papers.experiment import Counts, Experiment
from benchmarks.papers.summary import Check, Summary, by_method, check_deviation, failures
from jaxtr import methods

TABULATED = ("NNTR(0.2)", "NNTR(0.5)", "UTR", "NTR")
_PRINTED = "NNTR(0.2) as printed"
_COUNTS = ("ni", "nf", "ng")
_MAX_TRIALS = 300


def _trials(state: jaxtr.State) -> jax.Array:
    """BLS moves after every trial, and the points of its line search are no trials."""
    return state.steps if state.acceptance is None else state.nit


def _count(state: jaxtr.State) -> Counts:
    """The tables count every trial as an iteration, and the current point again in each."""
    trials = int(_trials(state))
    return Counts(ni=trials, nf=trials + int(state.nfev), ng=trials + int(state.nit) + 1)


def checks(rows: list[Row]) -> list[Check]:
    tabulated = [row for row in rows if row["method"] in TABULATED]
    trigonometric = [row for row in tabulated if row["problem"] == "Trigonometric"]
    others = [row for row in tabulated if row["problem"] != "Trigonometric"]
    exact = sum(all(row[c] == row[f"published_{c}"] for c in _COUNTS) for row in others)
    return [
        Check(
            "Rosenbrock, Powell, Dixon, Broyden: all three counts exact",
            f"{exact} of {len(others)} runs",
            exact == len(others),
        ),
        check_deviation("Trigonometric", trigonometric, 0.25),
    ]


def _by_problem(rows: list[Row]) -> dict[str, list[Row]]:
    problems = dict.fromkeys(row["problem"] for row in rows)
    return {problem: [row for row in rows if row["problem"] == problem] for problem in problems}


def _cell(row: Row) -> str:
    ours = "/".join(row[c] for c in _COUNTS)
    theirs = "/".join(filter(None, (row[f"published_{c}"] for c in _COUNTS)))
    if theirs == ours:
        return f"{ours} ="
    return f"{theirs} → {ours}" if theirs else ours


def _total(runs: list[Row]) -> str:
    """Our iterations, with the published ones in brackets if there are any and they differ."""
    ours, theirs = (sum(int(run[c] or 0) for run in runs) for c in ("ni", "published_ni"))
    return f"{ours} ({theirs})" if theirs not in (0, ours) else str(ours)


def _summarise(rows: list[Row]) -> Summary:
    lines: dict[tuple[str, str], Row] = {}
    for row in rows:
        line = lines.setdefault((row["problem"], row["n"]), {"Problem": row["problem"]})
        line |= {"n": row["n"], row["method"]: _cell(row)}
    totals = [
        {"Problem": problem} | {label: _total(runs) for label, runs in by_method(group).items()}
        for problem, group in _by_problem(rows).items()
    ]
    tables = {
        "Iterations/function values/gradients, published → measured (= where equal)": list(
            lines.values()
        ),
        "Iterations, summed over the sizes": totals,
        "Failures": failures(rows),
    }
    return Summary(tables, checks(rows))


def _draw(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(13, 7), layout="constrained")
    *panels, spare = figure.subplots(2, 3).flat
    for ax, (problem, group) in zip(panels, _by_problem(rows).items(), strict=False):
        for number, (label, runs) in enumerate(by_method(group).items()):
            sizes, colour = [int(row["n"]) for row in runs], f"C{number}"
            ax.plot(sizes, [int(row["ni"]) for row in runs], color=colour, label=label)
            if runs[0]["published_ni"]:
                published = [int(row["published_ni"]) for row in runs]
                ax.plot(sizes, published, "o", color=colour, mfc="none", markersize=4 + 2 * number)
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(title=problem, xlabel="n", ylabel="Iterations")
        ax.grid(alpha=0.3)
    spare.axis("off")
    handles, labels = panels[0].get_legend_handles_labels()
    spare.legend(handles, labels, loc="center", title="Lines: measured. Circles: published.")
    return figure


EXPERIMENT = Experiment(
    name="nntr",
    methods={
        "NNTR(0.2)": methods.nntr(eta=0.2, as_tabulated=True),
        "NNTR(0.5)": methods.nntr(eta=0.5, as_tabulated=True),
        "UTR": methods.utr(),
        "NTR": methods.ntr(),
        "BLS": methods.bls(),
        _PRINTED: methods.nntr(eta=0.2),
    },
    tolerance=lambda n: 1e-6,
    is_at_limit=lambda state: _trials(state) >= _MAX_TRIALS,
    count=_count,
    summarise=_summarise,
    draw=_draw,
)
