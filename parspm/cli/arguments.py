"""Define and parse the command line's arguments. A command's function gives it its name, and its docstring the help."""

import argparse
from typing import Any, NoReturn

from parspm.cli import cluster, running, viewing
from parspm.engine.machine import BACKENDS
from parspm.errors import InputError
from parspm.version import VERSION


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def parse_arguments(words: list[str]) -> argparse.Namespace:
    return _parser().parse_args(_one_flag_each(words) or ["--help"], argparse.Namespace(words=words))


def _one_flag_each(words: list[str]) -> list[str]:
    """Rewrite `--set a=1 b=2` as two flags. argparse could take a list, but would swallow a JOB after it."""
    spelt: list[str] = []
    for word in words:
        continues = spelt[-2:-1] == ["--set"] and "=" in word and not word.startswith("-")
        spelt += ["--set", word] if continues else [word]
    return spelt


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="parspm", description="Parameter sweeps for structured population models.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"parspm {VERSION}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(function: Any) -> Any:
        sub = commands.add_parser(
            function.__name__, help=function.__doc__, description=function.__doc__, allow_abbrev=False
        )
        sub.set_defaults(command=function)
        return sub

    _run_arguments(_job_arguments(command(running.run), stores=True))
    _job_arguments(command(running.check), stores=False)
    _submit_arguments(_job_arguments(command(cluster.submit), stores=True))
    for function in (cluster.status, cluster.cancel):
        command(function).add_argument("file", metavar="FILE", help="the output that was submitted")
    _show_arguments(_result_arguments(command(viewing.show)))
    _plot_arguments(_result_arguments(command(viewing.plot)))
    command(viewing.examples).add_argument("name", metavar="NAME", nargs="?", help="print this example's job file")
    command(running.doctor)
    return parser


def _job_arguments(parser: Any, stores: bool) -> Any:
    parser.add_argument("job", metavar="JOB", help="a job file, or an example's name")
    parser.add_argument(
        "--set", metavar="KEY=VALUE", action="append", default=[], help="override dotted keys with TOML values"
    )
    if stores:
        parser.add_argument("-o", "--output", metavar="FILE", help="the result file (default: the job's name with .h5)")
        parser.add_argument("--overwrite", action="store_true", help="replace what the output holds")
        parser.add_argument(
            "--retry-failed", action="store_true", help="solve again what failed or missed its tolerance"
        )
    return parser


def _run_arguments(parser: Any) -> None:
    parser.add_argument("--workers", metavar="N", type=int, help="local processes (default: all allowed cores)")
    parser.add_argument("--backend", choices=BACKENDS, default="auto", help="default: MPI under a launcher")
    parser.add_argument("--quiet", action="store_true", help="print only failures and warnings")
    parser.add_argument("--part", metavar="K/N", help="solve share K (from 0) of N and do not gather, in a job array")
    parser.add_argument("--requeue", metavar="N", type=int, help="on SIGUSR1, requeue this SLURM job, up to N times")


def _submit_arguments(parser: Any) -> None:
    parser.add_argument(
        "--mode", choices=("mpi", "array"), help="one MPI job (default), or an array and a job that gathers"
    )
    parser.add_argument("--nodes", metavar="N", type=int, help="nodes of an MPI job")
    parser.add_argument("--tasks", metavar="N", type=int, help="MPI ranks, or elements of the array")
    parser.add_argument("--throttle", metavar="N", type=int, help="the most elements of the array to run at once")
    parser.add_argument("--time", metavar="HH:MM:SS", help="SLURM's time limit")
    parser.add_argument("--partition", help="SLURM's partition")
    parser.add_argument("--account", help="the account to charge")
    parser.add_argument("--name", help="SLURM's job name (default: the job's name)")
    parser.add_argument(
        "--option", dest="options", action="append", metavar="OPTION", help="for sbatch, as in --option=--mem=4G"
    )
    parser.add_argument("--requeue", metavar="N", type=int, help="how often to go on after the time limit (default 3)")
    parser.add_argument(
        "--warning", metavar="SECONDS", type=int, help="stop this long before the time limit (default 60)"
    )
    parser.add_argument("--site", metavar="FILE", help="the site file (default: ~/.config/parspm/site.toml)")
    parser.add_argument("--dry-run", action="store_true", help="print the batch script and submit nothing")


def _result_arguments(parser: Any) -> Any:
    parser.add_argument("file", metavar="FILE", help="a result file, finished or not")
    parser.add_argument("--row", metavar="N", type=int, help="the task to take, counted from 0")
    parser.add_argument("--species", metavar="NAME", help="one species, not all")
    parser.add_argument("--state", metavar="NAME", help="one of several states, or two for a map, as in age,size")
    parser.add_argument("--column", metavar="NAME", help="the result to draw or analyse (default: mass)")
    parser.add_argument(
        "--where", metavar="AXIS=VALUE", action="append", default=[], help="fix an axis at the point nearest this value"
    )
    return parser


def _show_arguments(parser: Any) -> None:
    parser.add_argument("--csv", action="store_true", help="CSV at full precision")
    parser.add_argument("--all", action="store_true", help="every row and column of a long table")
    parser.add_argument(
        "--table",
        metavar="NAME",
        default="tasks",
        help=f"{', '.join(viewing.TABLES)}, or a study's own (default: tasks)",
    )


def _plot_arguments(parser: Any) -> None:
    parser.add_argument("-o", "--output", metavar="PICTURE", help="a .png, .pdf or .svg file (default: FILE with .png)")
    parser.add_argument(
        "--kind",
        default="auto",
        help="scan, phase, ladder, sweep, profiles, heatmap, map, series, bands, sensitivity, "
        "branches, peaks, curves or invasibility",
    )
    for flag in ("--xscale", "--yscale"):
        parser.add_argument(
            flag, choices=("auto", "linear", "log"), default="auto", help="default: log for data over several decades"
        )
