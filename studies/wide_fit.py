"""Time, memory and mixing of `fit` with thousands of predictors, and with nearly collinear ones."""

import numpy as np
from common import arguments, figure, frame, in_new_process, sparse_problem, table, timed, write_report

import chibhs
from chibhs.data.build import build_designs


def spectra(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Absorbances of mixtures of broad, overlapping bands on a tilted baseline. The response is one band's amount."""
    rng, wavelengths = np.random.default_rng(0), np.linspace(0, 1, p)
    bands = np.exp(-0.5 * ((wavelengths - np.linspace(0, 1, 12)[:, None]) / 0.12) ** 2)
    amounts = rng.standard_normal((n, len(bands)))
    baseline = rng.standard_normal((n, 1)) + 0.2 * rng.standard_normal((n, 1)) * wavelengths
    X = baseline + 0.05 * amounts @ bands + 1e-4 * rng.standard_normal((n, p))
    return X, amounts[:, 4] + 0.15 * rng.standard_normal(n)


def fit(kind: str, n: int, p: int, draws: int) -> list[object]:
    data = frame(*{"sparse": sparse_problem, "spectra": spectra}[kind](n, p))
    building = timed(lambda: build_designs(["y ~ ."], data))[1]
    found, seconds = timed(lambda: chibhs.fit("y ~ .", data, draws=draws, seed=1, jobs=1, progress=False))
    summary = found.summary()
    slopes = summary.loc[found.names]
    clear = np.count_nonzero(slopes["lower"] * slopes["upper"] > 0)
    mixing = f"{summary['ess'].min():,.0f}", f"{summary['rhat'].max():.3f}"
    return [figure(building), figure(seconds), clear, *mixing, found.reliable]


def main() -> None:
    args = arguments(__doc__)
    designs, draws = [("spectra", 130, 100), ("sparse", 200, 5000), ("sparse", 200, 20_000)], 4000
    if args.quick:
        designs, draws = [("spectra", 50, 40), ("sparse", 20, 100)], 200
    rows = []
    for kind, n, p in designs:
        cells, megabytes = in_new_process(fit, kind, n, p, draws)
        rows.append([kind, f"{n} x {p:,}", *cells, f"{megabytes:.0f}"])
    write_report(
        args,
        "Posterior draws with many predictors",
        f"`fit` on `y ~ .` with {draws:,} draws and its other defaults, on one core. The spectra are simulated "
        "mixtures of twelve broad bands, and one band's amount is the response. In the sparse designs five columns "
        "matter. A slope is clear if its 95% interval leaves out zero. The effective size and R-hat are the worst of "
        "any parameter. Memory is the peak of the whole process.",
        table(
            ["design", "n x p", "set-up, s", "fit, s", "clear slopes", "effective size", "R-hat", "reliable", "MB"],
            rows,
            2,
        ),
    )


if __name__ == "__main__":
    main()
