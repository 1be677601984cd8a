"""The simulated trials that every tool is timed on."""

import numpy as np
import pandas as pd


def simulate(subjects, visits, gaps, seed=1):
    """Wide data. About a quarter of subjects drop out, depending on their latest value; `gaps` adds 5% of holes."""
    random = np.random.default_rng(seed)
    arm, base = np.arange(subjects) % 2, random.normal(20, 4, subjects)
    frame = pd.DataFrame({"id": np.arange(1, subjects + 1), "arm": np.where(arm, "T", "P"), "base": base.round(3)})
    residual, level = np.zeros(subjects), random.normal(0, 1.5, subjects)
    present, hazard = np.ones(subjects, dtype=bool), 1 - 0.75 ** (1 / (visits - 1))
    for visit in range(1, visits + 1):
        if visit > 1:
            present &= random.random(subjects) >= hazard * (1 + np.tanh(residual / 4))
        residual = 0.7 * residual + random.normal(0, 3, subjects)
        value = 0.6 * base - 2 * arm * visit / visits + level + residual
        seen = present & (random.random(subjects) >= 0.05 * gaps)
        frame[f"v{visit}"] = np.where(seen, value.round(3), np.nan)
    return frame


def settings(visits, m, **imputation):
    """Impute under a fixed unstructured order, fit the ANCOVA at the last visit, and pool."""
    return {
        "name": "benchmark",
        "subject": "id",
        "arm": "arm",
        "reference": "P",
        "baseline": "base",
        "visits": [f"v{visit}" for visit in range(1, visits + 1)],
        "imputation": {"order": "unstructured", "m": m, "mc_share": 0.5} | imputation,
        "analyses": [{"model": "ancova", "visits": [f"v{visits}"]}],
    }
