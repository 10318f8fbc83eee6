"""`cbm report`."""

from argparse import Namespace

from cbm_envs.machine.extras import require_extra
from cbm_envs.machine.files import require_writable
from cbm_experiments.commands import Output
from cbm_experiments.reports.ladders import gather
from cbm_experiments.tables import table


def run(arguments: Namespace) -> Output:
    require_extra("plots", "matplotlib")
    from cbm_experiments.reports.study_report import summary, write_report

    out = arguments.out or arguments.runs / "report"
    require_writable(out, folder=True)
    ladders = gather(arguments.runs)
    files = [str(path) for path in write_report(ladders, out)]
    return Output(f"{table(*summary(ladders))}\n\nWrote {', '.join(files)}", {"files": files})
