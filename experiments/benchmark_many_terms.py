"""Many random terms, beside bayesm and xlogit, with default settings. Use an otherwise idle machine.

python experiments/benchmark_many_terms.py CAMERA_CSV

The file is bayesm's camera data in long form: id, task, alt, chosen and the ten attributes. bayesm runs through Rscript
(Debian: r-cran-bayesm).
"""

import argparse
import statistics
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path

import bayesm
import contestants
import numpy as np
import pandas as pd
from timing import in_a_new_process, peak_memory, timed

BAYESM_DRAWS = 10_000
XLOGIT_DRAWS = 500
REPEATS = 3
ONE_NORMAL = [{"mean": [1, -1, 0.5, -0.5, 0], "covariance": [1, 0.25, 0.64, 1, 0.25]}]


def camera(path):
    import hetero

    terms = " + ".join(bayesm.CAMERA_TERMS)
    panel = hetero.Panel.from_long(pd.read_csv(path), consumer="id", occasion="task", product="alt", choice="chosen")
    return hetero.Model(terms, terms, price="price"), *panel.split()


def soft_drinks():
    import hetero

    terms = "price + C(product)"
    return hetero.Model(terms, terms, price="price"), *hetero.datasets.soft_drinks().split()


def twenty_terms(consumers):
    import hetero

    tastes = [{"mean": np.resize([0.5, -0.5], 20), "covariance": 0.25 * (0.3 + 0.7 * np.eye(20))}]
    simulation = hetero.simulate("conjoint", seed=0, consumers=consumers, tastes=tastes)
    return simulation.model, simulation.panel, None


def ours(method, options, data, *arguments, repeats=REPEATS):
    import hetero

    warnings.simplefilter("ignore", hetero.HeteroWarning)
    small = hetero.simulate("conjoint", seed=0, consumers=50, dimensions=4)
    hetero.Parametric().fit(small.model, small.panel)  # loads the compiled code
    model, earlier, later = data(*arguments)
    runs = [timed(lambda: getattr(hetero, method)(**options).fit(model, earlier)) for _ in range(repeats)]
    fit = runs[0][1]
    assert fit.converged
    row = {"seconds": statistics.median(seconds for seconds, _ in runs)}
    row |= {"log_likelihood": fit.log_likelihood, "simulation_error": fit.simulation_error}
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.zip")
        row["saved"] = (Path(folder) / "fit.zip").stat().st_size
    if later is not None:
        row["by_consumer"], row["choices"] = fit._tastes.log_scores(later._tables)
    return row | {"peak": peak_memory()}


def on_camera(path):
    frame = pd.read_csv(path)
    rows = {
        "Parametric, correlated": in_a_new_process(ours, "Parametric", {"correlated": True}, camera, path),
        "NPMLE": in_a_new_process(ours, "NPMLE", {}, camera, path),
    }
    is_earlier = frame["task"] <= frame["task"].max() - rows["NPMLE"]["choices"][0]
    chain = bayesm.sample(frame[is_earlier], BAYESM_DRAWS)
    peer = {"seconds": chain.seconds, "choices": rows["NPMLE"]["choices"]}
    rows[f"bayesm, {BAYESM_DRAWS:,} draws"] = peer | {"by_consumer": bayesm.log_scores(chain, frame[~is_earlier])}
    return rows


def own_choice_sets(consumers=1000):
    """The simulation, and its long table."""
    import hetero

    simulation = hetero.simulate("conjoint", seed=0, consumers=consumers, tastes=ONE_NORMAL)
    panel = simulation.panel
    chosen = panel.choices.rename(columns={"product": "bought", "consumer": "id"})
    frame = panel.products.merge(chosen, on="market").rename(columns={"product": "alt"})
    frame = frame.assign(choice=1 * (frame["alt"] == frame["bought"]), chid=pd.factorize(frame["market"])[0])
    return simulation, frame[["id", "chid", "alt", "choice", *simulation.tastes]].astype({"alt": int})


def on_own_choice_sets():
    """Accuracy is the distance of the estimates from those with 4,096 own draws, in standard errors."""
    import hetero

    simulation, frame = own_choice_sets()
    model, panel, terms = simulation.model, simulation.panel, list(simulation.tastes)
    exact = hetero.Parametric(draws=4096).fit(model, panel).coefficients
    rows = {}
    for name, work, repeats in (
        ("Parametric", lambda: contestants.our_mixed_logit(frame, terms, terms[:-1], None), 1 + 3 * REPEATS),
        (
            f"xlogit {version('xlogit')}, {XLOGIT_DRAWS} draws",
            lambda: contestants.xlogit(frame, terms, terms[:-1], XLOGIT_DRAWS),
            1,
        ),
    ):
        runs = [timed(work) for _ in range(repeats)]
        result = runs[0][1]
        assert result.converged
        gaps = result.estimates - np.append(exact["estimate"], exact["spread"][:-1])
        rows[name] = {"seconds": statistics.median(seconds for seconds, _ in runs), "log_likelihood": result.objective}
        rows[name]["distance"] = np.abs(gaps / np.append(exact["std_error"], exact["spread_std_error"][:-1])).max()
    return rows


def tabulated(rows):
    """The last row is the one that the others are measured against."""
    *_, last = rows.values()
    for row in rows.values():
        row["ratio"] = last["seconds"] / row["seconds"]
        if "by_consumer" in row:
            choices, gaps = row["choices"], row["by_consumer"] - last["by_consumer"]
            row["score"], row["gap"] = row["by_consumer"].sum() / choices.sum(), gaps.sum() / choices.sum()
            row["gap_std_error"] = np.linalg.norm(gaps - row["gap"] * choices) / choices.sum()
    frame = pd.DataFrame.from_dict(rows, orient="index").drop(columns=["by_consumer", "choices"], errors="ignore")
    print(frame.to_string(), flush=True)
    return frame.rename_axis("method")


def line(name, own):
    def shown(column, form, unit=1.0):
        return "" if pd.isna(own.get(column)) else format(own[column] / unit, form)

    error = shown("simulation_error", ".1f")
    gap = f"{own['gap']:.4f} ({own['gap_std_error']:.4f})" if own.get("gap_std_error", 0) > 0 else ""
    cells = [shown("seconds", ".2f"), shown("ratio", ".1f"), shown("peak", ".2f", 1e9), shown("saved", ".1f", 1e6)]
    cells += [shown("log_likelihood", ",.1f") + f" (±{error})" * bool(error), shown("score", ".4f"), gap]
    return [name, *cells, shown("distance", ".2f")]


def main(path):
    from runs import write_table

    from hetero.compute.hardware import describe_machine

    frames = {
        "Camera, 10 terms": tabulated(on_camera(path)),
        "Soft drinks, 51 terms": tabulated(
            {method: in_a_new_process(ours, method, {}, soft_drinks) for method in ("Parametric", "NPMLE")}
        ),
        "Simulated, 5 terms, 1,000 consumers with their own choice sets": tabulated(on_own_choice_sets()),
        "Simulated, 20 correlated terms, 12 choices each": tabulated(
            {
                f"Parametric, {count:,} consumers": in_a_new_process(
                    ours, "Parametric", {"correlated": True}, twenty_terms, count
                )
                for count in (2000, 20_000)
            }
        ),
    }
    rows = [["", "Seconds", "Speed", "Peak GB", "Saved MB", "Log likelihood", "Score", "Gap", "Distance"]]
    for title, frame in frames.items():
        rows += [[title], *(line(name, own) for name, own in frame.iterrows())]
    note = (
        f"One run of experiments/benchmark_many_terms.py on: {describe_machine()}. Our fits have default settings and "
        f"standard errors, and their seconds are the median of at least {REPEATS}, once compiled. Speed and Gap are "
        "relative to the last row of each block. Peak: the whole process. The real panels are fitted to each "
        "consumer's first 80% of choices, and Score is the mean log probability of the rest, with the gap's paired "
        "standard error in parentheses. ±: simulation error. Distance: of the furthest mean or spread from its "
        "estimate with 4,096 own draws, in standard errors. Camera: Allenby, Brazell, Howell and Rossi (2014), "
        "through bayesm, which has one normal component and its default prior here, and discards half of its draws."
    )
    write_table("many_terms", "", "Many random terms", pd.concat(frames, names=["work"]), rows, note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("camera", help="path of camera_long.csv")
    main(parser.parse_args().camera)
