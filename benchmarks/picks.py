"""The coverage of the rows that a ranking shows, and how well `chance` is calibrated on them."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks import jester, worlds
from scmc_torch import GroupPredictor

Figures = dict[str, float]


def measure(
    predictor: GroupPredictor, world: worlds.World, groups: np.ndarray, top: int, liked: float
) -> Figures:
    """How the one-sided bounds on the lowest rating fare, rounded up to any grid."""
    about = predictor.layer.about
    options = {"one_sided": True, "snap": about.grid is not None, "progress": False}

    def lowest(picks: pd.DataFrame) -> np.ndarray:
        return world.truth(groups[picks["group"]], picks["item"].to_numpy()[:, None]).min(1)

    picks = predictor.recommend_many(groups, top, **options)
    truth, lower = lowest(picks), picks["lower"].to_numpy()
    covered, first = truth >= lower, ~picks["group"].duplicated().to_numpy()
    above = lower > (about.scale or (-np.inf,))[0]
    likeliest = predictor.recommend_many(groups, 1, at_least=liked, rank_by="chance", **options)
    terms = picks.attrs["guarantee"]
    figures = {
        "coverage": covered.mean(),
        "first pick": covered[first].mean(),
        "bound": lower[~picks["unbounded"]].mean(),
        "unbounded": picks["unbounded"].mean(),
        "shortlist": terms["shortlist"] or np.nan,
        "in its range": covered.mean() >= terms["fit_range"][0] if terms["fit_range"] else np.nan,
        "rows above": above.sum(),
        "held above": covered[above].sum(),
        "first liked": (truth[first] >= liked).mean(),
        "likeliest liked": (lowest(likeliest) >= liked).mean(),
        "reach": picks["item"].nunique(),
    }
    figures |= dict.fromkeys(("rows sure", "gap when sure"), 0.0)
    for rating in np.unique(np.quantile(truth, [0.05, 0.1, 0.2, 0.3, 0.5], method="higher")):
        chance = predictor.chance(groups[picks["group"]], picks["item"], rating).numpy()
        sure = (chance > 0.85) & (chance < 1)
        figures["rows sure"] += sure.sum()
        figures["gap when sure"] += (chance - (truth >= rating))[sure].sum()
    return figures


def describe(runs: list[Figures]) -> str:
    frame = pd.DataFrame(runs).astype(float)
    mean = frame.mean().mask(lambda mean: mean.index.str.startswith("rows") & (mean == 0))
    return (
        f"coverage {mean['coverage']:.3f} (worst {frame['coverage'].min():.3f}, first "
        f"{mean['first pick']:.3f}, above the bottom {mean['held above'] / mean['rows above']:.3f} "
        f"of {mean['rows above']:.0f}), bound {mean['bound']:.2f}, "
        f"unbounded {mean['unbounded']:.1%}, "
        f"shortlist {mean['shortlist']:.1f}, in range {mean['in its range']:.2f}, liked "
        f"{mean['first liked']:.3f} against {mean['likeliest liked']:.3f}, chance above 0.85 "
        f"{mean['gap when sure'] / mean['rows sure']:+.3f}, reach {mean['reach']:.0f}"
    )


def cases(seed: int, quick: bool) -> Iterator[tuple[str, worlds.World, list[int], int, float]]:
    """A label, a world, the sizes of groups, `top`, and the least rating that is a like."""
    random = np.random.default_rng(seed)
    for form, (_, liked) in worlds.JESTER_FORMS.items():
        sizes, top = ([4], 5) if form == "as it is" else ([2, 3, 5, 8], 3)
        if form == "stars" or not quick:
            world = worlds.of_jester(form, 500 if quick else 3000, random)
            yield f"Jester, {form}", world, sizes[:1] if quick else sizes, top, liked
    if quick:
        return
    yield "A dense head and a bare tail", worlds.dense_head(random), [3], 5, 7
    for name, size in (("movietweetings", 3), ("ml-100k", 4)):
        if worlds.real_pattern(name) is not None:
            yield f"The pattern of {name}", worlds.of_real_pattern(name, random), [size], 5, 7


def run(quick: bool = False) -> list[tuple[str, str]]:
    if not jester.is_here():
        return jester.SKIPPED
    runs = defaultdict(list)
    for seed in range(1 if quick else 20):
        for label, world, sizes, top, liked in cases(seed, quick):
            predictor = world.fit(max(sizes), seed)
            for size in sizes:
                groups = world.strangers(size, 100 if quick else 1000, np.random.default_rng(seed))
                found = measure(predictor, world, groups, top, liked)
                runs[f"{label}, K = {size}, top {top}"].append(found)
    return [(label, describe(found)) for label, found in runs.items()]
