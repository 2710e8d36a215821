"""The R package bayesm's hierarchical Bayes logit, on a long table like the camera data."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

CAMERA_TERMS = ["canon", "sony", "nikon", "panasonic", "pixels", "zoom", "video", "swivel", "wifi", "price"]
_KEEP = 5
_SCRIPT = """
arguments <- commandArgs(trailingOnly = TRUE)
long <- read.csv("long.csv")
people <- lapply(split(long, long$id), function(own) {
  list(y = own$alt[own$chosen == 1], X = as.matrix(own[, -(1:4)]))
})
set.seed(as.integer(arguments[3]))
settings <- list(R = as.integer(arguments[1]), keep = as.integer(arguments[2]), nprint = 0)
seconds <- system.time(
  chain <- bayesm::rhierMnlRwMixture(list(p = max(long$alt), lgtdata = people), list(ncomp = 1), settings)
)[["elapsed"]]
population <- sapply(chain$nmix$compdraw, function(draw) {
  c(draw[[1]]$mu, sqrt(diag(solve(tcrossprod(draw[[1]]$rooti)))))
})
writeBin(c(seconds, population, chain$betadraw), "chain.bin")
"""


class Chain(NamedTuple):
    """The second half of the draws."""

    seconds: float  # of the whole
    means: np.ndarray  # (draws, terms)
    spreads: np.ndarray
    tastes: np.ndarray  # (draws, terms, consumers)


def sample(frame, draws, seed=0):
    """One normal component, with bayesm's default prior. `frame` is sorted by id, task and alt."""
    with tempfile.TemporaryDirectory() as name:
        folder, size, kept = Path(name), len(CAMERA_TERMS), draws // _KEEP
        frame[["id", "task", "alt", "chosen", *CAMERA_TERMS]].to_csv(folder / "long.csv", index=False)
        (folder / "sample.R").write_text(_SCRIPT)
        command = ["Rscript", "sample.R", str(draws), str(_KEEP), str(seed)]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        seconds, population, tastes = np.split(np.fromfile(folder / "chain.bin"), [1, 1 + 2 * size * kept])
    population = population.reshape(kept, 2, size)[kept // 2 :]
    return Chain(seconds.item(), population[:, 0], population[:, 1], tastes.reshape(kept, size, -1)[kept // 2 :])


def log_scores(chain, frame):
    """Each consumer's summed log probability of their choices in `frame`."""
    shape = (frame["id"].nunique(), frame["task"].nunique(), frame["alt"].nunique())
    attributes, chosen = frame[CAMERA_TERMS].to_numpy().reshape(*shape, -1), frame["chosen"].to_numpy().reshape(shape)
    probabilities = softmax(np.einsum("itjk,rki->ritj", attributes, chain.tastes), axis=3).mean(axis=0)
    return (chosen * np.log(probabilities)).sum(axis=(1, 2))
