"""`cbm report`: turn stored runs into CSV, Markdown and HTML."""

from argparse import Namespace

from cbm_envs.runtime.extras import require_extra
from cbm_envs.runtime.files import require_writable
from cbm_experiments.commands import Output
from cbm_experiments.reports.scaling import all_sizes, group_by_series, load, with_current_models
from cbm_experiments.reports.standings import with_shipped
from cbm_experiments.reports.suite_report import summaries
from cbm_experiments.suites.suite import stored_suites
from cbm_experiments.tables import table


def run(arguments: Namespace) -> Output:
    require_extra("plots", "matplotlib")
    from cbm_experiments.reports.study_report import summary, write_report

    out = arguments.out or arguments.runs / "report"
    require_writable(out, folder=True)
    runs, suites = load(arguments.runs), list(stored_suites(arguments.runs))
    files = [str(path) for path in write_report(runs, suites, out)]
    tables = [summary(all_sizes(group_by_series(runs)))]
    for suite in suites:
        tables += summaries(with_shipped(suite, with_current_models(suite, runs)))
    parts = [table(*found) for found in tables if found.rows]
    return Output("\n\n".join([*parts, f"Wrote {', '.join(files)}"]), {"files": files})
