"""Reproduce section 4 of Carbonell, Iturria-Medina and Jimenez (2015), in docs/paper.md."""

import argparse
import dataclasses
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import msll_large as ms
from benchmarks import ours, workloads
from benchmarks.storage import ROOT

PAPER, DEFAULTS = "paper's settings", "our defaults"
# Published as (mean, standard deviation): parameters, initial states, sigma, iterations.
TABLE_1 = {
    (0.05, 100): [(1.0002, 0.0006), (0.9986, 0.0017), (-0.9993, 0.0042), (-0.0001, 0.0014),
                  (-0.0004, 0.0011), (0.2995, 0.0006), (-0.4005, 0.0008), (0.0496, 0.0001),
                  (6.4320, 1.0058)],
    (0.05, 200): [(0.9998, 0.0007), (1.0003, 0.0020), (-0.9991, 0.0025), (0.0001, 0.0009),
                  (0.0001, 0.0010), (0.2997, 0.0005), (-0.3999, 0.0005), (0.0501, 0.0001),
                  (5.0220, 0.4527)],
    (0.1, 100): [(1.0008, 0.0021), (0.9973, 0.0045), (-1.0018, 0.0068), (-0.0016, 0.0031),
                 (-0.0003, 0.0022), (0.2990, 0.0015), (-0.4003, 0.0018), (0.0992, 0.0001),
                 (7.5070, 0.7993)],
    (0.1, 200): [(1.0003, 0.0014), (0.9997, 0.0026), (-0.9989, 0.0061), (0.0006, 0.0019),
                 (-0.0001, 0.0013), (0.2998, 0.0008), (-0.4003, 0.0015), (0.0997, 0.0001),
                 (6.8910, 0.3061)],
}  # fmt: skip
FITZHUGH_NAGUMO = [(0.2007, 0.0023), (0.1932, 0.0068), (2.9794, 0.0113), (-1.0019, 0.0123),
                   (1.0085, 0.0121), (0.2016, 0.0010)]  # fmt: skip
TABLE_2 = {
    60: [(0.5001, 0.0005), (0.4613, 0.0010), (-1.9992, 0.0269), (-1.9993, 0.0204),
         (0.0002, 0.0490), (0.0999, 0.0033), (15.51, 1.13)],
    40: [(0.5005, 0.0137), (0.4623, 0.0194), (-2.0121, 0.1066), (-2.0551, 0.1654),
         (0.0074, 0.0927), (0.1324, 0.1926), (18.73, 3.94)],
    30: [(0.4998, 0.0199), (0.4581, 0.0248), (-2.0183, 0.1583), (-2.0297, 0.1927),
         (0.0311, 0.1913), (0.1798, 0.3397), (19.07, 5.72)],
    20: [(0.4965, 0.0359), (0.4351, 0.0719), (-2.1491, 0.3754), (-2.1228, 0.4045),
         (-0.4141, 0.5947), (0.3764, 0.6537), (27.35, 7.26)],
}  # fmt: skip
TABLE_2_CONVERGED = {60: 99, 40: 88, 30: 77, 20: 17, 10: 0, 1: 0}


def paper_settings(w: workloads.Workload) -> dict:
    return {
        "scheme": "ll2", "rtol": 1e-3, "atol": 1e-6, "damping": "natural", "max_iter": 50,
        "intervals": w.intervals, "guess": np.zeros(len(w.x0_true)),
    }  # fmt: skip


def batch(w: workloads.Workload, fits: int, options: dict, seed: int) -> np.ndarray:
    """Fit fresh noise at w's times. A row: p, x0, sigma, iterations, converged, found."""
    rng, rows = np.random.default_rng([seed, 1]), []
    clean = workloads.measure(w.rhs, w.x0_true, w.p_true, w.t, w.observed, 0.0, rng)
    for _ in range(fits):
        noisy = dataclasses.replace(w, z=clean + w.sigma * rng.standard_normal(clean.shape))
        r = ours.fit(noisy, threads=1, **options)
        rows.append([*r.p, *r.x0, r.sigma, r.iterations, r.success, ours.reaches_noise(r, w)])
    return np.array(rows)


def _spreads(pairs, rows: int) -> list[str]:
    """Cells for the estimates and, in the last of `rows` rows, the iterations."""
    cells = [
        f"{mean:.1f} ± {sd:.1f}" if i == rows - 1 else f"{mean:.4f} ± {sd:.4f}"
        for i, (mean, sd) in enumerate(pairs)
    ]
    return cells + [""] * (rows - len(cells))


def _column(samples: np.ndarray, fits: np.ndarray) -> list[str]:
    """The mean and spread of `samples`, then the shares among all the `fits`."""
    pairs = (
        zip(samples.mean(axis=0), samples.std(axis=0, ddof=1), strict=True)
        if len(samples) > 1
        else ()
    )
    shares = [f"{100 * share:.3g}%" for share in fits[:, -2:].mean(axis=0)]
    return _spreads(pairs, fits.shape[1] - 2) + shares


def _table(title: str, w: workloads.Workload, names: str, columns: dict[str, list[str]]) -> str:
    states = [f"x{i + 1}(0)" for i in range(len(w.x0_true))]
    labels = [*names.split(), *states, "sigma", "iterations", "converged", "found the truth"]
    truth = [f"{value:g}" for value in (*w.p_true, *w.x0_true, w.sigma)] + [""] * 3
    rows = [[title, "true", *columns], ["---"] * (2 + len(columns))]
    rows += zip(labels, truth, *columns.values(), strict=True)
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def batched_table(pool, size, title: str, make, published) -> str:
    """As in the paper: the mean of each batch, then the mean and spread of those means."""
    problems = [make(seed) for seed in range(size.batches)]
    w = problems[0]
    columns = {"published": [*_spreads(published, len(w.p_true) + len(w.x0_true) + 2), "", ""]}
    for name, options in ((PAPER, paper_settings(w)), (DEFAULTS, {})):
        jobs = [pool.submit(batch, each, size.fits, options, i) for i, each in enumerate(problems)]
        batches = [job.result() for job in jobs]
        means = [rows[rows[:, -1] == 1, :-2].mean(axis=0) for rows in batches if rows[:, -1].any()]
        columns[name] = _column(np.array(means), np.concatenate(batches))
    return _table(title, w, "a b c", columns)


def rikitake_table(pool, size, intervals) -> str:
    """As in the paper: over the fits that converged, whether or not to the truth."""
    w, columns = workloads.rikitake(intervals=intervals), {}
    settings = {DEFAULTS: {"intervals": intervals}}
    if intervals != "auto":
        share = f"{TABLE_2_CONVERGED[intervals]}%"
        columns["published"] = [*_spreads(TABLE_2.get(intervals, ()), 7), share, ""]
        settings = {PAPER: paper_settings(w)} | settings
    for name, options in settings.items():
        fits = np.concatenate(list(pool.map(partial(batch, w, size.fits, options), range(2))))
        columns[name] = _column(fits[fits[:, -2] == 1, :-2], fits)
    return _table(f"intervals: {intervals}", w, "mu alpha", columns)


def draw(w: workloads.Workload, names: list[str], iteration: int, path: Path) -> None:
    """The data, the truth, the pieces of an early iterate, and the converged fit."""
    from matplotlib.figure import Figure

    result = ours.fit(w, **paper_settings(w))
    _, (starts,), (nodes,) = result._solution.trail[iteration]
    model, p, t = ours.model_of(w), result.history[iteration]["p"], np.linspace(0, w.t[-1], 600)
    pieces = [
        ms.simulate(model, np.linspace(start, end, 12), node, p)
        for start, end, node in zip(starts, [*starts[1:], w.t[-1]], nodes, strict=True)
    ]
    rng = np.random.default_rng(0)
    truth = workloads.measure(w.rhs, w.x0_true, w.p_true, t, slice(None), 0.0, rng)
    fitted = result.predict(t, states=True)
    early = "after the first iteration" if iteration else "at the start"
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    panels = figure.subplots(2, len(names) // 2, sharex=True).ravel()
    for i, (panel, name) in enumerate(zip(panels, names, strict=True)):
        if i in w.observed:
            panel.plot(w.t, w.z[:, list(w.observed).index(i)], ".", color="0.65", label="data")
        for k, piece in enumerate(pieces):
            panel.plot(piece.t, piece.x[:, i], color="C1", lw=1, label=None if k else early)
        panel.plot(t, fitted[:, i], color="C0", lw=2, label=f"after {result.iterations} iterations")
        panel.plot(t, truth[:, i], "k--", lw=1, label="truth")
        panel.set(ylabel=name, xlabel="t" if i >= len(names) // 2 else None)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, default=20, help="sets of observation times")
    parser.add_argument("--fits", type=int, default=50, help="in a batch; Table 2 takes two")
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", help="the folder of paper.md")
    size = parser.parse_args()
    if size.batches < 2 or size.fits < 1:
        parser.error("a spread needs --batches of at least 2, and --fits of at least 1")
    page, images = size.docs / "paper.md", size.docs / "images"
    text = page.read_text(encoding="utf-8")
    images.mkdir(exist_ok=True)
    draw(workloads.henon_heiles(), ["x1", "x2", "x3", "x4"], 1, images / "henon_heiles.png")
    draw(workloads.fitzhugh_nagumo(), ["V", "R"], 0, images / "fitzhugh_nagumo.png")

    def fill(marker: str, caption: str, tables) -> None:
        nonlocal text
        body = "\n\n".join([caption, *tables])
        print(f"{marker}: {body}\n", flush=True)
        pattern = f"(?s)(<!-- {marker} -->).*?(<!-- end -->)"
        text, found = re.subn(pattern, lambda m: f"{m[1]}\n{body}\n\n{m[2]}", text)
        if not found:
            raise ValueError(f"{page} lacks the marker <!-- {marker} -->")

    batched = f"Each of our columns is from {size.batches} batches of {size.fits} fits."
    with ProcessPoolExecutor(size.workers) as pool:
        fill("table 1", batched, [
            batched_table(pool, size, f"sigma = {sigma}, N = {count}",
                          partial(workloads.henon_heiles, count=count, sigma=sigma), published)
            for (sigma, count), published in TABLE_1.items()
        ])  # fmt: skip
        fill("fitzhugh-nagumo", batched, [
            batched_table(pool, size, "N = 400", workloads.fitzhugh_nagumo, FITZHUGH_NAGUMO)
        ])  # fmt: skip
        fill("table 2", f"Each of our columns is from {2 * size.fits} fits.", [
            rikitake_table(pool, size, intervals) for intervals in [*TABLE_2_CONVERGED, "auto"]
        ])  # fmt: skip
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
