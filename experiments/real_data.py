"""The standing trial: every default method on every public study, with three seeds. An interrupted run resumes.

python experiments/real_data.py DATA_FOLDER [RUNS_FOLDER]
"""

import argparse
import pickle
import re
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from public_studies import FRESH_STUDIES, STUDIES
from runs import named_after_the_code, write_table

import hetero
from hetero.comparison.candidates import default_methods
from hetero.compute.hardware import describe_machine
from hetero.compute.threads import serial
from hetero.files.writing import atomically
from hetero.runs.registry import make_estimator, real_name

SEEDS = (0, 1, 2)
AGREEMENT = 0.25  # standard errors
# A word for each kind of warning, by a phrase in it.
KINDS = {
    "not estimates|no finite estimate": "unconverged",
    "taken as independent": "correlated",
    "put no limit|on a wider grid": "unbounded",
    "nearly flat": "flat",
    "singular": "singular",
    "no use for two|hardly change the uniform": "no spread",
    "never face products": "unseen",
    "choose only once": "one choice",
    "edge of the grid": "grid",
    "Tuning preferred": "one normal",
    "do not pin down": "optima",
    "repeat the one before": "habit",
}
# What a fit says when it names terms that the data leave open.
NAMING = re.compile(
    "put no limit|nearly flat|cannot be told from zero|do not pin down|never face|on a wider grid|no use for two"
    "|hardly change the uniform"
)


def kind_of(warning):
    return next((kind for phrase, kind in KINDS.items() if re.search(phrase, str(warning))), "other")


def fitted(path, study, folder, method, seed):
    """To each consumer's earlier choices, and scored on the rest."""
    if not path.exists():
        model, panel = (STUDIES | FRESH_STUDIES)[study](folder)
        panel, later = panel.split()
        with warnings.catch_warnings(), serial():
            warnings.simplefilter("ignore", hetero.HeteroWarning)
            started = time.process_time()
            fit = make_estimator(method, seed=seed).fit(model, panel)
            result = {
                "seconds": time.process_time() - started,
                "score": fit.score(later),
                "converged": fit.converged,
                "coefficients": fit.coefficients,
                "settings": fit.settings,
                "warnings": [str(warning) for warning in fit.warnings],
                "notes": [str(note) for note in fit.notes],
            }
        with atomically(path) as scratch:
            scratch.write_bytes(pickle.dumps(result))
    return pickle.loads(path.read_bytes())


def names(fit, term):
    """A long list of terms ends in a count of the others, or gives way to "any random term"."""
    remarks = [remark for remark in fit["warnings"] + fit["notes"] if NAMING.search(remark)]
    is_random = fit["coefficients"].at[term, "spread"] > 0
    if is_random and any("any random term" in remark for remark in remarks):
        return True
    return any(f"'{term}'" in remark or re.search(r"' and \d+ more", remark) for remark in remarks)


def disagreement(fits):
    """The largest range of a mean or spread over the seeds, in standard errors: of all, and of the terms not named."""
    values = np.array([fit["coefficients"][["estimate", "spread"]] for fit in fits])
    errors = np.median([fit["coefficients"][["std_error", "spread_std_error"]] for fit in fits], axis=0)
    gaps = np.divide(np.ptp(values, axis=0), errors, out=np.zeros(errors.shape), where=errors > 0).max(axis=1)
    is_named = [all(names(fit, term) for fit in fits) for term in fits[0]["coefficients"].index]
    return gaps.max(), gaps.max(initial=0.0, where=~np.array(is_named))


def summary(fits):
    gap, unnamed_gap = disagreement(fits)
    return {
        "converged": sum(fit["converged"] for fit in fits),
        "gap": gap,
        "unnamed_gap": unnamed_gap,
        "score": np.mean([fit["score"] for fit in fits]),
        "seconds": np.median([fit["seconds"] for fit in fits]),
        "warnings": ", ".join(sorted({kind_of(warning) for fit in fits for warning in fit["warnings"]})),
    }


def trial(studies, folder, runs):
    cases = [(study, method) for study in studies for method in default_methods(*studies[study](folder))[0]]
    jobs = [
        delayed(fitted)(runs / f"{study}-{method}-{seed}.pickle", study, folder, method, seed)
        for study, method in cases
        for seed in SEEDS
    ]
    fits = iter(Parallel(-1, batch_size=1)(jobs))
    return {case: summary([next(fits) for _ in SEEDS]) for case in cases}


def main(folder, runs):
    runs.mkdir(parents=True, exist_ok=True)
    found = trial(STUDIES, folder, runs) | trial(FRESH_STUDIES, folder, runs)
    table = pd.DataFrame.from_dict(found, orient="index").rename_axis(["study", "method"])
    print(table.round(3).to_string())
    rows = [["", "Converged", "Gap between seeds", "Gap not named", "Score", "Seconds", "Warnings"]]
    for study, of_study in table.groupby("study", sort=False):
        rows.append([f"{study} (fresh)" if study in FRESH_STUDIES else study])
        for row in of_study.itertuples():
            gaps = [f"{row.gap:.2f}", f"{row.unnamed_gap:.2f}"]
            figures = [f"{row.converged} of {len(SEEDS)}", *gaps, f"{row.score:.3f}", f"{row.seconds:.1f}"]
            rows.append([real_name(row.Index[1]), *figures, row.warnings])
    note = (
        f"One run of experiments/real_data.py on: {describe_machine()}. Each method has its defaults, and one core. It "
        f"is fitted with {len(SEEDS)} seeds, without each consumer's last fifth of choices, whose mean "
        "log probability is the score. The gap is the largest range of a mean or spread over the seeds, in standard "
        "errors. The second gap leaves out terms that every seed's fit names as left open by the data. "
        f"{(table['unnamed_gap'] <= AGREEMENT).sum()} of {len(table)} rows keep that within {AGREEMENT}. No default "
        "was tuned on the fresh studies. docs/choosing.md explains the warnings, and credits the data."
    )
    write_table("real_data", "", "Default fits on public studies", table, rows, note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the data files that experiments/public_studies.py reads")
    parser.add_argument("runs", type=Path, nargs="?", default=named_after_the_code() / "real_data")
    arguments = parser.parse_args()
    main(arguments.folder, arguments.runs)
