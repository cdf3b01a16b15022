"""Rebuild the example reports, and the README's figure."""

import tempfile
from pathlib import Path

from common import arguments

import chibhs


def main() -> None:
    args = arguments(__doc__)
    run = {"seed": 1, "target_se": 0.25} if args.quick else {"seed": 1}
    diabetes = chibhs.compare(
        ["y ~ .", "y ~ sex + bmi + bp + s3 + s5"],
        chibhs.example("diabetes"),
        priors=["horseshoe", "horseshoe+", "lasso", "ridge"],
        sensitivity=not args.quick,
        **run,
    )
    election = chibhs.search(
        "vote ~ age" if args.quick else "vote ~ .", chibhs.example("election"), likelihood="logistic", top=8, **run
    )
    visits = chibhs.fit("visits ~ .", chibhs.example("doctor_visits"), likelihood="negbin", seed=1)
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.out or Path(scratch)
        for name, result in {"diabetes": diabetes, "election": election, "doctor_visits": visits}.items():
            print(result.report(folder / f"{name}.html").name)
        diabetes.plot().figure.savefig(folder / "diabetes.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
