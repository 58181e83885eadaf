"""`pace-pl study`: run a study, and write its tables and figures."""

import argparse
import json

from pace_pl import studies
from pace_pl.cli.arguments import given_settings, load_problem
from pace_pl.cli.console import confirmation, progress_bar, say
from pace_pl.cli.study_parser import OWN_FLAGS, SEND_NOTHING
from pace_pl.errors import InputError
from pace_pl.islanding.problem import Problem
from pace_pl.records import to_plain
from pace_pl.report.folder import check_directory
from pace_pl.studies.names import FAILED, OUT_OF_REACH


def run(args: argparse.Namespace) -> int:
    folder = check_directory(args.out, (f"{args.study}.csv", f"{args.study}.json"))
    keywords = {name: value for name, value in vars(args).items() if name in OWN_FLAGS[args.study]}
    if args.study not in SEND_NOTHING:
        keywords |= {"confirm": confirmation(args.yes), "retry_failed": args.retry_failed}
    inputs = (args.file, folder) if args.study == "sweep" else (_problems(args),)
    with progress_bar() as progress:
        study = getattr(studies, args.study)
        result = study(*inputs, progress=progress, **keywords | given_settings(args))

    from pace_pl.report.studies.files import save_study
    from pace_pl.report.studies.summary import summarise
    from pace_pl.report.studies.tables import plain_rows, tables

    written = save_study(result, folder)
    summary = tables(result)[""]
    if args.json:
        rows = [dict(zip(summary.columns, row, strict=True)) for row in plain_rows(summary)]
        files = [str(path) for path in written]
        print(
            json.dumps(to_plain({"format": 1, "study": args.study, "files": files, "rows": rows}))
        )
    else:
        print(summarise(result))
    say(f"Wrote {len(written)} files to {folder}.")
    statuses = set(summary.get("status", ()))
    nothing = statuses and statuses <= {OUT_OF_REACH, "infeasible", "not_found"}
    return int(FAILED in statuses or bool(nothing))


def _problems(args: argparse.Namespace) -> list[Problem]:
    if not args.cases and (args.groups or args.islands or args.machines or args.outage):
        raise InputError("--groups, --islands, --machines and --outage need a CASE to apply to.")
    from pace_pl.studies.inputs import standard_cases

    return [load_problem(case, args) for case in args.cases or standard_cases()]
