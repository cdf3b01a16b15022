"""Error against p for Chib's textbook form, the ladder at a blurred anchor and the bridge."""

import numpy as np
from common import arguments, paired_case, rms, table, write_report
from matplotlib.figure import Figure

# Each way's options, colour and marker.
METHODS = {
    "textbook": ({"method": "textbook"}, "#D55E00", "s"),
    "chib, blurred": ({"method": "chib"}, "#0072B2", "o"),
    "chib, blurred, blocks of 10": ({"method": "chib", "block_size": 10}, "#56B4E9", "D"),
    "bridge": ({"method": "bridge"}, "#009E73", "^"),
}


def main() -> None:
    args = arguments(__doc__)
    sizes, seeds = ((4, 10), 2) if args.quick else ((4, 10, 20, 36, 50), 6)
    errors, rows = {method: [] for method in METHODS}, []
    for p in sizes:
        case = paired_case(200, p)
        for method, found in errors.items():
            runs = [case.evidence(**METHODS[method][0], target_se=0.1, seed=seed) for seed in range(seeds)]
            misses = [run.log_evidence - case.known for run in runs]
            found.append(rms(misses))
            mean_se, trusted = np.mean([run.se for run in runs]), sum(run.reliable for run in runs)
            rows.append([method, p, f"{np.mean(misses):+.2f}", f"{rms(misses):.2f}", f"{mean_se:.2f}", trusted])

    ax = (drawing := Figure((5.5, 3.4), layout="constrained")).subplots()
    for method, (_, colour, marker) in METHODS.items():
        ax.semilogy(sizes, errors[method], color=colour, marker=marker, label=method)
    ax.set(xlabel="predictors", ylabel="root-mean-square error, nats")
    ax.legend(frameon=False)
    if args.out is not None:
        drawing.savefig(args.out / "why_blocks.svg", metadata={"Date": None, "Creator": None})
    write_report(
        args,
        "Why blocks",
        f"The horseshoe on paired designs with 200 rows, against quadrature, over {seeds} seeds with a target of "
        "±0.1. The textbook form has one ordinate for all the coefficients, at their posterior mean. It stops as "
        "soon as its weights show that no affordable run would be enough, and is then marked unreliable. "
        "The ladder pins blurred copies of the coefficients instead: all in one rung, or ten at a time.",
        "![Error against the number of predictors](why_blocks.svg)",
        table(
            ["method", "p", "mean error", "RMS error", "mean se", "marked reliable"],
            sorted(rows, key=lambda row: list(METHODS).index(row[0])),
        ),
    )


if __name__ == "__main__":
    main()
