"""How often does the predictive check flag a true model, and how often does a wrong one get the right advice?"""

import warnings
from collections import Counter

from common import arguments, table, write_report

import chibhs
from tests.reports.misfits import CASES, TRUE, WRONG, fit_of, is_advised

# The tests use the seeds below this.
FIRST_SEED = 1000


def true_row(name: str, seeds: range) -> tuple[str, str, int, int, str]:
    misfits = [(check := fit_of(name, "", seed).predictive_check()).index[check.misfit] for seed in seeds]
    causes = ", ".join(Counter(statistic for each in misfits for statistic in each))
    return name, f"`{CASES[name].likelihood}`", CASES[name].rows, sum(len(each) > 0 for each in misfits), causes


def wrong_row(name: str, model: str, seeds: range) -> tuple[str, str, int, int, int]:
    fits = [fit_of(name, model, seed) for seed in seeds]
    flagged = sum(bool(post.predictive_check().misfit.any()) for post in fits)
    return name, f"`{model}`", CASES[name].rows, flagged, sum(is_advised(post, name, model) for post in fits)


def main() -> None:
    args = arguments(__doc__)
    warnings.simplefilter("ignore", chibhs.UnreliableWarning)
    seeds, step = range(FIRST_SEED, FIRST_SEED + (1 if args.quick else 10)), 12 if args.quick else 1
    true = [true_row(name, seeds) for name in TRUE[::step]]
    wrong = [wrong_row(name, model, seeds) for name, model in WRONG[::step]]
    write_report(
        args,
        "Misfits",
        f"Each line is {len(seeds)} simulated data sets from `tests/reports/misfits.py`, each fitted with 500 draws.",
        "## True models",
        f"The check flagged {sum(row[3] for row in true)} of {len(true) * len(seeds)} fits.",
        table(["data", "likelihood", "rows", "flagged", "by"], true, 2),
        "## Wrong models",
        f"The check flagged {sum(row[3] for row in wrong)} of {len(wrong) * len(seeds)} fits, and the first change "
        f"that it advised was right in {sum(row[4] for row in wrong)}. Near twins count as right: a hurdle for zero "
        "inflation, gamma for Weibull or the reverse, and the log-logistic for censored log-normal times.",
        table(["data", "wrong likelihood or formula", "rows", "flagged", "right advice"], wrong, 2),
    )


if __name__ == "__main__":
    main()
