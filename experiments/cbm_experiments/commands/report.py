"""`cbm report`."""

from argparse import Namespace

from cbm_envs.machine.extras import require_extra
from cbm_experiments.reports.results import gather
from cbm_experiments.text import Output, table


def run(arguments: Namespace) -> Output:
    require_extra("plots", "matplotlib")
    from cbm_experiments.reports.report import summary, write_report

    ladders = gather(arguments.runs)
    files = [
        str(path) for path in write_report(ladders, arguments.out or arguments.runs / "report")
    ]
    return Output(f"{table(*summary(ladders))}\n\nWrote {', '.join(files)}", {"files": files})
