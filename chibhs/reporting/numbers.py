"""Numbers as text, with no more digits than their Monte Carlo error supports."""

import math

_EXACT_DECIMALS = 4
_MOST_DECIMALS = 6


def _decimals(error: float) -> int:
    """The place of an error's last telling digit: its first, or its second where the first is a 1."""
    first = math.floor(math.log10(error))
    return -first + (error < 1.95 * 10.0**first)


def _fixed(value: float, decimals: int) -> str:
    # Adding zero turns -0.0 into 0.0.
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


def _places(se: float) -> int:
    if not math.isfinite(se):
        return 0
    return _EXACT_DECIMALS if se <= 0 else min(max(_decimals(se), 0), _MOST_DECIMALS)


def rounded(value: float, se: float) -> str:
    """A value on the log scale, cut where its error begins. An exact one has four decimals."""
    return _fixed(value, _places(se))


def error_text(se: float) -> str:
    """An error to the places of `rounded`. One that is not zero never prints as zero."""
    return _fixed(max(se, 10.0**-_MOST_DECIMALS), _places(se)) if se else "0"


def with_error(value: float, se: float) -> str:
    """As in "-2409.12 ± 0.05". An exact value stands alone."""
    return f"{rounded(value, se)} ± {error_text(se)}" if se else rounded(value, se)


def log_text(value: float, se: float) -> str:
    """As `with_error`, but the log of an exact 1 needs no decimals."""
    return with_error(value, se) if value or se else "0"


def _probability_places(se: float) -> int:
    return min(max(_decimals(se), 2), 3) if 0 < se < math.inf else 3


def probability_text(p: float, se: float = 0.0) -> str:
    """Two or three decimals. What would only round to 0 or 1 is given as a bound."""
    if p in (0, 1) and se == 0:
        return str(int(p))
    decimals = _probability_places(se)
    step = 10.0**-decimals
    if p < step / 2:
        return f"<{step:.{decimals}f}"
    if p >= 1 - step / 2:
        return f">{1 - step:.{decimals}f}"
    return _fixed(p, decimals)


def posterior_text(p: float, se: float) -> str:
    """Always a bound in place of a certainty, which may be mere rounding."""
    return probability_text(min(max(p, 1e-9), 1 - 1e-9), se)


def probability_with_error(p: float, se: float) -> str:
    """The error is left out where it is below the last digit shown."""
    text = posterior_text(p, se)
    return f"{text} ± {_fixed(se, _probability_places(se))}" if se > 0.0005 else text


def bayes_factor_text(log_value: float, se: float = 0.0) -> str:
    """exp(`log_value`), as in "3.2", "1,200" or "4e1303". The error of the log is the relative error."""
    if not math.isfinite(log_value):
        return "0" if log_value < 0 else "infinite"
    if log_value == 0 and se == 0:
        return "1"
    digits = 3 if se < 0.01 else 2 if se < 0.3 else 1
    exponent, fraction = divmod(log_value / math.log(10), 1)
    mantissa, power = round(10**fraction, digits - 1), int(exponent)
    if mantissa >= 10:
        mantissa, power = mantissa / 10, power + 1
    if -3 <= power < 6:
        return f"{mantissa * 10.0**power:,.{max(digits - 1 - power, 0)}f}"
    return f"{mantissa:.{digits - 1}f}e{power}"


def log_bound_text(bound: float | None) -> str:
    """Of a log Bayes factor, as in ">8.6" or "<-3.1". It is rounded towards 0, so that it still holds."""
    return "" if bound is None else f"{'>' if bound > 0 else '<'}{_fixed(math.trunc(10 * bound) / 10, 1)}"


def bound_text(log_bound: float) -> str:
    """A Bayes factor's lower bound, as in ">5,000". It is rounded down to one digit, so that it still holds."""
    exponent, fraction = divmod(log_bound / math.log(10), 1)
    return f">{bayes_factor_text(math.log(math.floor(10**fraction)) + exponent * math.log(10), 1.0)}"


def count_text(log10_count: float) -> str:
    if log10_count < 12:
        return f"{round(10**log10_count):,}"
    return f"about {bayes_factor_text(log10_count * math.log(10), 0.1)}"


def signed(text: str) -> str:
    """A printed number with a true minus sign, as the ticks of a figure have."""
    return text.replace("-", "\N{MINUS SIGN}")


def to_spread(value: float, sd: float) -> str:
    """A value in the data's units, to the third digit of its posterior standard deviation."""
    if value == 0 or not (math.isfinite(value) and 0 < sd < math.inf):
        return f"{value:.4g}"
    decimals = 2 - math.floor(math.log10(sd))
    if -3 <= decimals <= 6 and abs(value) < 1e12:
        return _fixed(value, decimals)
    digits = math.floor(math.log10(abs(value))) + decimals
    return f"{value:.{min(max(digits, 0), 15)}e}"
