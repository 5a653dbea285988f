"""Makes the figure and the numbers of docs/proximal-gtd2.md. Run it from the repository's top."""

from functools import cache, partial
from pathlib import Path

import numpy as np

import offpolicy
from offpolicy.algorithms import rules
from offpolicy.analysis.exact.fixed_points import Solver, one_step_maps
from offpolicy.common.formatting import aligned, format_value
from offpolicy.experiment.reading import read_experiment
from offpolicy.figures import plots
from offpolicy.figures.drawing import Drawing, Panel
from offpolicy.figures.scales import Scale
from offpolicy.figures.style import BLACK, GREY, shades
from offpolicy.simulation.kinds import source_of

EXPERIMENT = read_experiment("config/config.yaml")
TASK, STEPS = EXPERIMENT.model, EXPERIMENT.schedule.steps
FEATURES = np.array([source_of(EXPERIMENT).sampler.features(run) for run in EXPERIMENT.sweep_range])
SIZE = FEATURES.shape[2]
FREQUENCY = TASK.mu[TASK.state] * TASK.taken(TASK.behaviour) * TASK.probability
SQUARED_NORM = (FEATURES[0, 0] ** 2).sum()
ETAS = (0.25, 1.0, 4.0)
PRODUCTS = [2.0**k for k in (-9, -8, -7, -6, -5, -4, -3)]  # αη
EXAMPLES = {  # algorithm, α, η
    "GTD2, α = 2⁻⁴, η = 1": (rules.gtd2, 2**-4, 1.0),
    "Proximal, α = 2⁻⁴, η = 1": (rules.proximal_gtd2, 2**-4, 1.0),
    "Proximal, α = 2⁻⁵, η = 4": (rules.proximal_gtd2, 2**-5, 4.0),
}
COLOURS = dict(zip(EXAMPLES, ("#56B4E9", "#AA4499", "#E69F00"), strict=True))
TIMES = np.unique(np.linspace(0, STEPS**0.5, 50).astype(int) ** 2)
FOR_EVER = 10**7
SCALE = Scale("√VE", 0.8)


@cache
def expected_step(algorithm, alpha, eta):
    """Returns, for each feature set, the mean of the matrices that take (w, v, 1) one step on."""
    parameters = {"alpha": alpha, "lambda_": 0, "eta": eta}
    maps = (one_step_maps(algorithm, parameters, TASK, features) for features in FEATURES)
    return np.array([np.tensordot(FREQUENCY, by_outcome, 1) for by_outcome in maps])


def misfit(weights):
    return np.einsum("rsf,rf->rs", FEATURES, weights) - TASK.values[0]


def after(step, count):
    """Returns each state's misfit after `count` expected steps from zero weights."""
    with np.errstate(all="ignore"):
        return misfit(np.linalg.matrix_power(step, count)[:, :SIZE, -1])


def error(by_state):
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.sqrt(by_state**2 @ TASK.mu).mean(), nan=np.inf, posinf=np.inf)


def offset(by_state):
    return (by_state @ TASK.mu).mean()


def with_independent_samples(alpha, eta):
    """Returns Proximal GTD2's expected step if its two half-steps had a sample each."""
    identity = np.eye(2 * SIZE + 1)
    change = expected_step(rules.gtd2, alpha, eta) - identity
    return identity + change + change @ change


@cache
def simulated(algorithm, alpha, eta):
    results = offpolicy.sweep(algorithm.name, alpha=alpha, lambda_=0, eta=eta, progress=False)
    return results.table("curves").to_pandas(), results.table("summary").to_pylist()[0]


def limits(td_error, ax):
    """Draws the error at which Proximal GTD2 ends, against κ and for each η."""
    kappas = SQUARED_NORM * np.array(PRODUCTS)
    for eta, colour in shades(list(ETAS)).items():
        instances = [(rules.proximal_gtd2, product / eta, eta) for product in PRODUCTS]
        errors = np.array([error(after(expected_step(*i), FOR_EVER)) for i in instances])
        plots.errors_against(ax, SCALE, kappas, errors, errors * np.nan, color=colour)
    ax.axhline(td_error, **plots.BEST_POSSIBLE)
    ax.set(xscale="log", xlabel="κ = αη‖x‖²")
    plots.apply_scale(ax, SCALE)
    ax.set_xticks([0.01, 0.03, 0.1, 0.3], ["0.01", "0.03", "0.1", "0.3"])


def curves(ax):
    """Draws the examples' simulated learning curves, and those of their expected updates."""
    drawn = []
    for name, instance in EXAMPLES.items():
        table = simulated(*instance)[0]
        look = {"color": COLOURS[name], "linewidth": 0.9}
        drawn.append(
            plots.Curve(
                (table["step"] + 100).to_numpy(),
                table["mean"].to_numpy(),
                table["stderr"].to_numpy(),
                look,
            )
        )
        expected = [error(after(expected_step(*instance), t)) for t in TIMES]
        ax.plot(TIMES, expected, color=COLOURS[name], linestyle="--")
    plots.learning(ax, SCALE, EXPERIMENT.schedule, drawn)


def offsets(ax):
    """Draws how far the examples' expected values lie above the true ones, over time."""
    for name, instance in EXAMPLES.items():
        means = [offset(after(expected_step(*instance), t)) for t in TIMES]
        ax.plot(TIMES, means, color=COLOURS[name], linestyle="--")
    ax.axhline(0, color=GREY, linewidth=0.7)
    ax.set(xlabel="step", ylabel="mean of v̂ − v", xlim=(0, STEPS))
    ax.set_xticks([0, 5000, 10_000, 15_000, 20_000], ["0", "5k", "10k", "15k", "20k"])


def main():
    """Prints the table and saves the figure."""
    td = misfit(Solver(TASK, TASK.targets[0], FEATURES).solve("td", {"lambda_": 0}).weights)
    print(f"TD(0)'s fixed point: √VE {error(td):.3f}, offset {offset(td):+.3f}\n")
    rows = [["α", "η", "κ", "limit", "offset", "independent", "at step 20,000", "simulated"]]
    for eta in ETAS[1:]:
        for product in PRODUCTS[::2] + PRODUCTS[-2:-1]:
            instance = rules.proximal_gtd2, product / eta, eta
            limit, summary = after(expected_step(*instance), FOR_EVER), simulated(*instance)[1]
            rows.append(
                [
                    *(format_value(product / eta), f"{eta:g}", f"{SQUARED_NORM * product:.3f}"),
                    *(f"{error(limit):.3f}", f"{offset(limit):+.3f}"),
                    f"{error(after(with_independent_samples(*instance[1:]), FOR_EVER)):.3f}",
                    f"{error(after(expected_step(*instance), STEPS)):.3f}",
                    f"{summary['final_mean']:.3f} ± {summary['final_stderr']:.3f}",
                ]
            )
    print(aligned([rows[0], *sorted(rows[1:], key=lambda row: (row[1], row[2]))]))
    legend = {f"η = {eta:g}": {"color": colour} for eta, colour in shades(list(ETAS)).items()}
    legend |= {name: {"color": colour} for name, colour in COLOURS.items()}
    legend |= {
        "TD(0)'s fixed point": plots.BEST_POSSIBLE,
        "simulated": {"color": BLACK, "linewidth": 0.9},
    }
    legend |= {"expected update": {"color": BLACK, "linestyle": "--"}}
    panels = [
        Panel("Proximal GTD2's limit", partial(limits, error(td))),
        Panel("learning curves", curves),
        Panel("too low, then too high", offsets),
    ]
    Drawing("Proximal GTD2(0) on Collision.", panels, legend, panel_inches=(3.1, 2.8)).save(
        Path("docs/images"), "proximal_gtd2"
    )
    Path("docs/images/proximal_gtd2.pdf").unlink()


if __name__ == "__main__":
    main()
