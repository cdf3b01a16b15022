"""The commands, their help, and the reading of their arguments."""

import argparse
import re
import shlex
import sys
from dataclasses import dataclass
from typing import Any, NoReturn

from chibhs.cli import flags
from chibhs.cli.flags import Flags, option_name
from chibhs.errors import ModelError, nearest_hint
from chibhs.version import __version__


@dataclass(frozen=True)
class Command:
    purpose: str
    operands: str
    groups: dict[str, Flags]
    examples: tuple[str, ...]

    @property
    def flags(self) -> Flags:
        return {spellings: flag for group in self.groups.values() for spellings, flag in group.items()}


def _groups(model: Flags, run: Flags, write: Flags = flags.ADD_SENSITIVITY) -> dict[str, Flags]:
    return {
        "model": model,
        "run": flags.RUN | run,
        "output": flags.WRITE | write,
        "reading DATA (each overrides a guess)": flags.READ,
    }


_MANY_RUNS = flags.ESTIMATE | flags.CLUSTER
COMMANDS = {
    "evidence": Command(
        "the log evidence of one model, with its Monte Carlo error",
        "DATA FORMULA",
        _groups(flags.ONE_MODEL, flags.ESTIMATE),
        (
            'example:diabetes "y ~ bmi + bp + s5" --seed 1',
            'example:election "vote ~ ." --likelihood logistic --verify --json',
        ),
    ),
    "compare": Command(
        "rank models by evidence: Bayes factors and probabilities",
        "DATA FORMULA...",
        _groups(flags.MANY_MODELS | flags.PRIOR_PROBABILITIES, _MANY_RUNS),
        (
            'example:diabetes "y ~ ." "y ~ bmi + s5" --prior ridge --prior lasso',
            'example:diabetes "y ~ bmi" "y ~ bp" --report report.html --out table.json',
        ),
    ),
    "search": Command(
        "which terms belong: inclusion probabilities and the best subsets",
        "DATA FORMULA",
        _groups(flags.MANY_MODELS | flags.SPACE, _MANY_RUNS),
        (
            'example:diabetes "y ~ ." --prior hyper_g --always age',
            'example:diabetes "y ~ sex * bmi + bp" --model-prior "bernoulli(0.2)"',
        ),
    ),
    "fit": Command(
        "the posterior of one model's coefficients",
        "DATA FORMULA",
        _groups(flags.ONE_MODEL, flags.SAMPLE),
        ('example:doctor_visits "visits ~ ." --likelihood negbin', 'example:diabetes "y ~ ." --out fit.csv'),
    ),
    "sensitivity": Command(
        "whether the best model changes with the scale of the prior",
        "DATA FORMULA...",
        _groups(flags.MANY_MODELS | flags.PRIOR_PROBABILITIES | flags.MULTIPLIERS, _MANY_RUNS, {}),
        ('example:diabetes "y ~ bmi + s5" "y ~ bmi + s5 + bp"',),
    ),
    "report": Command(
        "turn a saved result into an HTML report, or into .csv, .md or .tex",
        "SAVED.json OUT.html",
        {},
        ("table.json report.html",),
    ),
}
_DATA = (
    "DATA is a file (delimited text, .xlsx, Parquet or Stata; gzipped or not), - for\n"
    "standard input, or example:diabetes, example:election or example:doctor_visits.\n"
    'FORMULA is written as in R, in quotes: "y ~ a + log(b) + a:c", or "y ~ .".'
)


@dataclass(frozen=True)
class Request:
    """`options` holds only the flags that were given, so that every default stands once, in Python."""

    command: str
    operands: list[str]
    options: dict[str, Any]
    arguments: list[str]

    def among(self, group: Flags) -> dict[str, Any]:
        names = {option_name(spellings) for spellings in group}
        return {name: value for name, value in self.options.items() if name in names}

    def shell_command(self, seed: int) -> str:
        seeding = [] if "seed" in self.options else ["--seed", str(seed)]
        end = self.arguments.index("--") if "--" in self.arguments else len(self.arguments)
        return shlex.join(["chibhs", *self.arguments[:end], *seeding, *self.arguments[end:]])


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ModelError(f"{message.rstrip('.')}. See '{self.prog} --help'.")


def _parser(prog: str, usage: str, description: str, examples: list[str]) -> _Parser:
    # A shortened flag would become a promise, and stop a new flag from sharing its first letters.
    parser = _Parser(
        prog=prog,
        usage=f"{prog} {usage}",
        description=description,
        epilog="\n  ".join(["examples:", *examples]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"chibhs {__version__}")
    return parser


def _main_parser() -> _Parser:
    listing = "".join(f"\n  {name:<12} {command.purpose}" for name, command in COMMANDS.items())
    description = (
        f"Bayesian model comparison for shrinkage regression.\n\ncommands:{listing}\n\n{_DATA}\n"
        "'chibhs COMMAND --help' lists a command's options."
    )
    examples = [f"chibhs {name} {command.examples[0]}" for name, command in COMMANDS.items()]
    return _parser("chibhs", "COMMAND DATA FORMULA [options]", description, examples)


def _command_parser(name: str) -> _Parser:
    command = COMMANDS[name]
    description = f"{command.purpose[0].upper()}{command.purpose[1:]}." + f"\n\n{_DATA}" * bool(command.groups)
    examples = [f"chibhs {name} {example}" for example in command.examples]
    parser = _parser(f"chibhs {name}", command.operands + " [options]" * bool(command.groups), description, examples)
    parser.add_argument("operands", nargs="*", default=[], help=argparse.SUPPRESS)
    for title, group in command.groups.items():
        section = parser.add_argument_group(title)
        for spellings, flag in group.items():
            once: dict[str, Any] = {} if "action" in flag else {"action": _Once}
            section.add_argument(*spellings.split(), dest=option_name(spellings), **flag, **once)
    return parser


class _Once(argparse.Action):
    """A second value would silently replace the first."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if hasattr(namespace, self.dest) and getattr(namespace, self.dest) != values:
            advice = " Use 'chibhs compare' for several" * (self.dest in ("prior", "likelihood"))
            parser.error(f"{option_string} is given twice, and takes one value.{advice}")
        setattr(namespace, self.dest, values)


def parse(arguments: list[str]) -> Request:
    if not arguments:
        _main_parser().print_help(sys.stderr)
        raise ModelError("Name a command.")
    name = arguments[0]
    if name not in COMMANDS:
        _main_parser().parse_known_args(["--help" if name == "help" else name])
        raise ModelError(f"Unknown command {name!r}. {nearest_hint(name, COMMANDS)}")
    parser, command = _command_parser(name), COMMANDS[name]
    namespace, unknown = parser.parse_known_intermixed_args(_with_lists_joined(arguments[1:]))
    if unknown:
        _refuse_flag(next((word for word in unknown if word.startswith("-")), unknown[0]).partition("=")[0], name)
    options = vars(namespace)
    operands = options.pop("operands")
    if len(operands) < 2 or (len(operands) > 2 and not command.operands.endswith("...")):
        advice = " Put a formula in quotes" * (len(operands) > 2 and name != "report")
        parser.error(f"{name} takes {command.operands}, but was given {shlex.join(operands) or 'nothing'}.{advice}")
    return Request(name, operands, options, arguments)


def _with_lists_joined(arguments: list[str]) -> list[str]:
    """Let spaces separate a list of numbers too. argparse's own lists would swallow a formula after them."""
    joined: list[str] = []
    for word in arguments:
        in_list = len(joined) > 1 and joined[-2] in flags.PRIOR_PROBABILITIES | flags.MULTIPLIERS
        if in_list and re.fullmatch(r"-?[\d.][\d.,e+-]*", word):
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined


def _refuse_flag(flag: str, name: str) -> NoReturn:
    def spellings(command: Command) -> list[str]:
        return " ".join(command.flags).split()

    if owners := [other for other, command in COMMANDS.items() if flag in spellings(command)]:
        raise ModelError(f"{flag} is an option of {' and '.join(owners)}, not of {name}.")
    raise ModelError(f"{name} has no option {flag!r}. {nearest_hint(flag, [*spellings(COMMANDS[name]), '--help'])}")
