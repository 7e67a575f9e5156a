"""Time sparse selection on the GBM data beside R's cv.glmnet and scikit-learn's LassoCV, on one core.

Usage: python benchmarks/selection.py [--subjects 64] [--scikit-learn 1]

Needs Rscript with glmnet (Debian: r-cran-glmnet). R takes about 7 minutes for all 64 subjects. Times are CPU
seconds, and every method's time includes building its dictionary.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

import quantletqfr as qfr
from quantletqfr.basis import low_rank
from quantletqfr.basis.cross_validation import select_elements
from quantletqfr.basis.dictionary import beta_elements, gaussian_pair, shape_values
from quantletqfr.basis.leave_one_out import climb, profiles_of, summarise
from quantletqfr.data.quantiles import plotting_positions

PAPER_SIZE = 27
SHAPES = shape_values()


def timed(function, *args, **options):
    start = time.process_time()
    result = function(*args, **options)
    return result, time.process_time() - start


def with_glmnet(samples):
    """Give R's selections, and its seconds for the dictionaries and for the lassos."""
    if shutil.which("Rscript") is None:
        raise SystemExit("This benchmark needs R with glmnet. On Debian: apt-get install r-cran-glmnet")
    lines = [" ".join(map(str, samples.values(subject))) for subject in samples.subjects]
    with tempfile.TemporaryDirectory() as folder:
        values = Path(folder, "values.txt")
        values.write_text("\n".join(lines) + "\n")
        output = subprocess.check_output(
            ["Rscript", Path(__file__).with_suffix(".R"), values],
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            text=True,
        )
    rows = [np.array(line.split(), float) for line in output.splitlines()]
    return [row[2:].astype(np.intp) for row in rows], *np.sum([row[:2] for row in rows], axis=0).tolist()


def with_scikit_learn(values):
    p = plotting_positions(len(values))
    elements = beta_elements(p, np.repeat(SHAPES, len(SHAPES)), np.tile(SHAPES, len(SHAPES)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        lasso = LassoCV(eps=0.01, cv=KFold(3, shuffle=True, random_state=0))
        lasso.fit(np.column_stack([gaussian_pair(p)[:, 1] / gaussian_pair(p)[:, 1].std(), elements]), values)


def best_within_paper_size(chosen, samples):
    """Score any method's selections with our search, and give its best basis of at most 27 functions."""
    dictionary = low_rank.low_rank_dictionary(samples.p, SHAPES)
    assert len(dictionary.a) == len(SHAPES) ** 2, "the elements must be numbered as in R"
    profiles = profiles_of(samples.quantiles, samples.p, dictionary.directions)
    table, _ = summarise(climb(dict(enumerate(chosen)), profiles, dictionary.coordinates))
    return table.loc[table.loc[table["n_basis"] <= PAPER_SIZE, "min"].idxmax()]


@threadpool_limits.wrap(1)
def run(n_subjects=64, n_scikit_learn=1):
    """Give the figures for the first `n_subjects` (at least 2); LassoCV gets the first `n_scikit_learn`."""
    samples, _ = qfr.datasets.load_gbm()
    samples = samples.select(samples.subjects[:n_subjects])
    n = len(samples)

    low_rank._build.cache_clear()
    ours, seconds = timed(lambda: select_elements(samples.quantiles, samples.p, SHAPES, rows=np.arange(n)))
    low_rank._build.cache_clear()
    basis, fit_seconds = timed(qfr.Quantlets().fit, samples)
    theirs, dictionary_seconds, lasso_seconds = with_glmnet(samples)
    best = best_within_paper_size(theirs, samples)
    figures = {
        "subjects": n,
        "selection_seconds": seconds,
        "whole_basis_seconds": fit_seconds,
        "glmnet_seconds": dictionary_seconds + lasso_seconds,
        "glmnet_lasso_only_seconds": lasso_seconds,
        "times_faster": (dictionary_seconds + lasso_seconds) / seconds,
        "times_faster_than_lasso_only": lasso_seconds / seconds,
        "median_selected": float(np.median([len(own) for own in ours])),
        "glmnet_median_selected": float(np.median([len(own) for own in theirs])),
        "n_basis": basis.n_basis_,
        "min_concordance": float(basis.subject_concordance_.min()),
        "glmnet_n_basis": int(best["n_basis"]),
        "glmnet_min_concordance": float(best["min"]),
    }
    others = [timed(with_scikit_learn, samples.values(one))[1] for one in samples.subjects[:n_scikit_learn]]
    return figures | ({"scikit_learn_seconds_a_subject": float(np.mean(others))} if others else {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, default=64, help="how many GBM subjects to use")
    parser.add_argument("--scikit-learn", type=int, default=1, help="how many of them LassoCV gets")
    arguments = parser.parse_args()
    for name, figure in run(arguments.subjects, arguments.scikit_learn).items():
        print(f"{name.replace('_', ' '):32}{figure:.5g}")
