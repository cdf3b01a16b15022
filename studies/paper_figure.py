"""Makalic and Schmidt's Figure 1: effective sample size against thinning, on the diabetes data."""

import numpy as np
from common import arguments, table, write_report
from matplotlib.figure import Figure

import chibhs
from chibhs.numerics.diagnostics import effective_sample_size

THINNINGS = range(1, 17)
CHAINS = 8
STYLES = {"s2": ("#0072B2", "o"), "s3": ("#009E73", "^"), "worst": ("#D55E00", "s")}


def proportions(sampler: str, draws: int) -> dict[str, np.ndarray]:
    """For each thinning, the effective draws as a share of those kept."""
    post = chibhs.fit("y ~ .", chibhs.example("diabetes"), sampler=sampler, draws=draws, chains=CHAINS, seed=1)
    beta = post.draws["beta"].reshape(CHAINS, -1, len(post.names)).swapaxes(0, 1)
    shares = np.array([effective_sample_size(beta[::thin]) / beta[::thin, :, 0].size for thin in THINNINGS])
    return {name: shares[:, post.names.index(name)] for name in ("s2", "s3")} | {"worst": shares.min(axis=1)}


def main() -> None:
    args = arguments(__doc__)
    draws, rows = 8_000 if args.quick else 800_000, []
    drawing = Figure((7, 3.2), layout="constrained")
    for ax, sampler in zip(drawing.subplots(1, 2, sharey=True), ("paper", "auto"), strict=True):
        for name, shares in proportions(sampler, draws).items():
            ax.plot(THINNINGS, shares, color=STYLES[name][0], marker=STYLES[name][1], markersize=4, label=name)
            enough = next((thin for thin, share in zip(THINNINGS, shares, strict=True) if share >= 0.8), "over 16")
            rows.append([sampler, name, *(f"{shares[thin - 1]:.2f}" for thin in (1, 2, 4, 8, 11, 16)), enough])
        ax.axhline(0.8, color="grey", linewidth=0.8)
        ax.set(title=f'sampler="{sampler}"', xlabel="thinning", ylim=(0, 1.05), xticks=[1, 4, 8, 12, 16])
    drawing.axes[0].set_ylabel("effective draws / draws kept")
    ax.legend(frameon=False, loc="lower right")
    if args.out is not None:
        drawing.savefig(args.out / "paper_figure.svg", metadata={"Date": None, "Creator": None})
    write_report(
        args,
        "The paper's Figure 1",
        f"Geyer's effective sample size as a proportion of the draws kept, from {draws:,} horseshoe draws on the "
        "diabetes data, for two coefficients and for the worst at each thinning. The paper reports that thinning "
        "by 11 reaches 80%, and that monomvn needs 16.",
        "![Effective sample size against thinning](paper_figure.svg)",
        table(["sampler", "coefficient", "thinning 1", 2, 4, 8, 11, 16, "thinning for 80%"], rows, 2),
    )


if __name__ == "__main__":
    main()
