"""How often `validate`'s intervals cover the score that a fit of that size has on new subjects."""

import numpy as np
import pandas as pd

import msengine as ms

REPLICATES, SUBJECTS, TIME = 300, 300, 0.7
EFFECTS = np.array([0.8, 0.4, 0.0, 0.0])
SPEC = {
    "data": {"layout": "survival", "time": "time", "event": "event"},
    "states": ["alive", "dead"],
    "transitions": {"alive -> dead": {"estimator": "cox", "formula": "a + b + c + d"}},
}


def cohort(size: int, rng: np.random.Generator, mean_follow_up: float) -> pd.DataFrame:
    x = rng.normal(size=(size, EFFECTS.size))
    death, lost = rng.exponential(np.exp(-x @ EFFECTS)), rng.exponential(mean_follow_up, size)
    frame = pd.DataFrame(x, columns=list("abcd"))
    return frame.assign(time=np.minimum(death, lost), event=death < lost)


def on_new_subjects(data: pd.DataFrame, rng: np.random.Generator) -> dict[str, float]:
    """By brute force, without censoring, for a fit to four fifths of the data."""
    new = cohort(2000, rng, np.inf)
    fit = ms.fit(SPEC, data[: SUBJECTS * 4 // 5])
    risk, died = 1 - fit.survival([TIME], new).values.ravel(), (new["time"] <= TIME).to_numpy()
    brier = np.mean((died - risk) ** 2)
    auc = np.mean(risk[died, None] > risk[~died])
    return {"brier": brier, "scaled_brier": 1 - brier / died.var(), "auc": auc}


def main() -> None:
    rng, scores, truths = np.random.default_rng(1), [], []
    for _ in range(REPLICATES):
        data = cohort(SUBJECTS, rng, 2.0)
        scores.append(ms.validate(SPEC, data, times=[TIME], workers=1).scores)
        truths.append(on_new_subjects(data, rng))
    table = pd.concat(scores).query("kind == 'endpoint'")
    for measure, truth in pd.DataFrame(truths).mean().items():
        own = table[table["measure"] == measure]
        covered = ((own["lower"] < truth) & (truth < own["upper"])).mean()
        print(
            f"{measure}: truth {truth:.4f}, mean {own['estimate'].mean():.4f}, covered {covered:.3f}"
        )


if __name__ == "__main__":
    main()
