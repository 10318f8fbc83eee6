"""The `cbm` command. Subcommands are imported only when run, so that it starts quickly."""

import argparse
import contextlib
import importlib
import io
import json
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from cbm_envs import __version__

SETTINGS = "parameters of the system, such as n_components=3 or rate=0.5,0.9"
LARGEST_COUNT = 10**15  # a float holds every whole number up to here
REFUSALS = (ValueError, TypeError, ImportError, OSError, RuntimeError)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cbm", description="Condition-based maintenance environments with exact optima."
    )
    parser.add_argument("--version", action="version", version=f"cbm-envs {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("--json", action="store_true", help="print only JSON on standard output")
        return sub.add_argument

    command("list", "list the ids with their numbers of states")

    add = command("solve", "find the optimum, with proven bounds")
    add("id", help="such as cbm/LoadSharing-v0, or module:id for your own")
    add("settings", nargs="*", metavar="name=value", help=SETTINGS)
    add("--discount", type=float, help="minimise the cost discounted by this per unit of time")
    add("--horizon", type=int, help="minimise the cost over this many steps")
    add("--tolerance", type=float, default=1e-6, help="relative width of the bounds (1e-6)")
    add("--no-cache", action="store_true", help="neither read nor write stored values")

    add = command("references", "recompute the table of optima and brackets, or check it")
    add("id", nargs="?", help="by default every row")
    add("settings", nargs="*", metavar="name=value", help=SETTINGS)
    add("--discount", type=float, help="bracket the cost discounted by this per unit of time")
    add("--horizon", type=int, help="and for this many steps, where inspections are noisy")
    add("--effort", type=float, help="of the bound, in tens of seconds; by default the table's")
    add("--policy-effort", type=float, help="of the policy, in about half minutes; likewise")
    add("--agent-steps", type=count, help="also train scalable this long, to compete as the policy")
    add("--solve", action="store_true", help="solve it exactly, taking up any stored values")
    add("--check", action="store_true", help="test the shipped table, and write nothing")
    add("--out", type=Path, default=Path("runs/references"), help="folder (runs/references)")

    add = command("bench", "score the optimum, the heuristics and trained agents side by side")
    add("id", nargs="?", help="by default load sharing with 2, 3 and 4 components")
    add("settings", nargs="*", metavar="name=value", help=SETTINGS)
    add("--suite", help="instead of an id: run, or resume, the suite core or one in a TOML file")
    agents = "ppo (default), dqn, scalable, structured, module:factory or none"
    add("--agent", action="append", help=f"{agents}; repeat it, or separate by commas")
    add("--steps", type=count, help="training steps; by default the suite's or the agent's budget")
    add("--seeds", type=count, metavar="N", help="train with seeds 0 to N-1 (1, or the suite's)")
    elsewhere = "score with these parameters changed, as in 'n_components=5'; repeat it for more"
    add("--scored-on", action="append", metavar="SETTINGS", help=elsewhere)
    add("--discount", type=float, help="train and score on the cost discounted by this")
    add("--horizon", type=int, help="train and score on the cost over this many steps")
    add("--out", type=Path, help="folder for results (runs/bench, or runs/ and the suite's name)")
    add("--workers", type=count, help="processes that train; by default one per core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")

    add = command("diagnose", "explain why a policy costs more than the best one")
    add("id", help="such as cbm/LoadSharing-v0, or module:id for your own")
    add("settings", nargs="*", metavar="name=value", help=f"{SETTINGS}, or flat_actions=True")
    policies = "heuristic (the best; default), a heuristic's name, an agent's file or module:name"
    add("--policy", default="heuristic", help=policies)
    add("--discount", type=float, help="explain the cost discounted by this per unit of time")
    add("--top", type=count, default=5, help="how many of the costliest states to list (5)")
    add("--steps", type=count, help="of each simulation, if any is needed")
    add("--seed", type=int, default=0, help="(0)")
    add("--out", type=Path, help="the figure, a PNG file (runs/diagnosis.png)")

    add = command("scale", "run, or resume, the study that a TOML file describes")
    add("study", type=Path)
    add("--out", type=Path, help="folder for runs; by default runs/ and the study's name")
    add("--workers", type=count, help="local processes; by default one per core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")

    add = command("report", "turn stored runs into CSV, Markdown and an HTML page")
    add("runs", type=Path, help="the folder that cbm scale or cbm bench wrote")
    add("--out", type=Path, help="by default the folder 'report' within it")

    add = command("dataset", "write a Minari dataset, with its policy's true gap")
    add("id", help="such as cbm/LoadSharing-v0, or module:id for your own")
    add("settings", nargs="*", metavar="name=value", help=f"{SETTINGS}, or flat_actions=True")
    add(
        "--policy",
        default="best",
        help="best (default), optimal, heuristic, random, a heuristic's name or an agent's file",
    )
    add("--epsilon", type=float, default=0.0, help="the probability of a random action (0)")
    add("--steps", type=count, default=100_000, help="steps in all (100000)")
    add("--seed", type=int, default=0, help="(0)")
    add("--name", help="such as my/data-v0; by default ID/POLICY and the first free version")

    add = command("reproduce", "recompute the published figures, and compare")
    add("--out", type=Path, help="also write the comparison to this Markdown page")

    add = command("fit", "fit a model of deterioration to a CSV file of readings or ratings")
    add("readings", type=Path, help="a row per reading, or a column of times and one per unit")
    processes = ["gamma", "inverse-gaussian", "auto", "markov"]
    meanings = "auto chooses between the first two; markov is for ratings; by default, tubes"
    add("--process", choices=processes, help=meanings)
    add("--out", type=Path, help="(wear-model.json, markov-model.json or tubes-model.json)")
    add("--unit", metavar="COLUMNS", help="which unit was read: names or numbers, as in site,2")
    add("--time", metavar="COLUMNS", help="times or dates, or year,month,day; or the word header")
    add("--value", metavar="COLUMN", help="the readings. All three are found, if beyond doubt")
    add("--levels", help="ratings from best to worst, as in Good,Fair,Poor; 3|2 joins two")
    add("--missing", metavar="MARKS", help="the file's own marks for no reading, as in N,0")
    add("--columns", help="the units or tubes to fit, separated by commas; by default all")
    add("--direction", choices=["rising", "falling"], help="of the readings, as a unit wears")
    add("--start", type=float, help="a new unit's reading; by default the median first reading")
    add("--noise", type=float, help="the deviation of a reading's error; by default estimated")
    add("--encoding", help="such as cp1251, if the file is not Unicode or Western European")
    add("--date-order", choices=["dmy", "mdy"], help="for dates that can be read either way")
    add("--decimal", choices=[".", ","], help="for numbers that can be read either way")
    return parser


def count(text: str) -> int:
    """A positive whole number, which may be written as 2e6."""
    try:
        if 1 <= (value := float(text)) <= LARGEST_COUNT and value == int(value):
            return int(value)
    except (ValueError, OverflowError):
        pass
    raise argparse.ArgumentTypeError(f"expected a positive whole number up to 1e15, got {text!r}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand. Each returns its text and its JSON, and may return an exit status."""
    parser = build_parser()
    arguments, rest = parser.parse_known_args(argv)
    if rest and (not hasattr(arguments, "settings") or any(x.startswith("-") for x in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:  # argparse leaves over the settings that follow an option
        arguments.settings += rest
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # users' names, in any locale
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # for the user's own systems and agents
    try:
        with _output_as_errors(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            module = importlib.import_module(f"cbm_experiments.commands.{arguments.command}")
            result = module.run(arguments)
        text = json.dumps(result.data, allow_nan=False) if arguments.json else result.text
        try:
            print(text, flush=True)
        except BrokenPipeError:  # its reader, such as `head`, has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        return int(result.status)
    except KeyboardInterrupt:
        print("\ncbm: interrupted. Long solves and studies resume when run again.", file=sys.stderr)
        return 130
    except (Exception, SystemExit) as error:
        if os.environ.get("CBM_DEBUG"):
            raise
        print(f"cbm: error: {_explain(error)}", file=sys.stderr)
        return 2


def _explain(error: BaseException) -> str:
    text = str(error).strip()
    if isinstance(error, MemoryError):
        return "out of memory" + f": {text}" * bool(text)
    if isinstance(error, REFUSALS) and text:
        return text
    return f"{type(error).__name__}{f': {text}' * bool(text)}. Set CBM_DEBUG=1 for the traceback"


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    print(f"cbm: warning: {str(message).strip() or category.__name__}", file=sys.stderr)


@contextlib.contextmanager
def _output_as_errors() -> Iterator[None]:
    """Send standard output to standard error, also that of compiled code and of subprocesses."""
    stdout, kept = sys.stdout, os.dup(1)
    stdout.flush()
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
