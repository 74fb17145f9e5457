"""`jaxcop sweep`: run a study into a folder, then summarise and draw its results."""

import sys
from pathlib import Path

from jaxcop.cli.options import SweepOptions
from jaxcop.reporting.sweep_report import write_sweep_report
from jaxcop.studies.result import Sweep
from jaxcop.studies.running import sweep
from jaxcop.studies.study import Study


def run(options: SweepOptions) -> None:
    """Run the sweep and write its summaries or, in a dry run, only print its size."""
    study = Study.from_toml(options.study) if options.study else Study.example(str(options.example))
    # Checked first, so that a slip is not found only after a long sweep.
    map_axes = _parse_map_axes(options.map, study) if options.map else None
    if options.dry_run or options.out is None:
        print(_describe_size(study))
        return
    try:
        result = sweep(
            study,
            options.out,
            chunk_size=options.chunk_size,
            client=options.scheduler,
            workers=options.workers,
            device=options.device,
            progress=sys.stderr.isatty(),
        )
    except (KeyboardInterrupt, OSError):
        print(
            "Stopped. Finished chunks are kept, and the same command goes on from them.",
            file=sys.stderr,
        )
        raise
    _summarise(result, options.out, map_axes, options.csv)


def _parse_map_axes(text: str, study: Study) -> tuple[str, str]:
    names = text.split(",")
    parameters = study.parameter_names()
    recognised = set(names) & set(parameters)
    if len(names) != 2 or len(recognised) != 2:
        raise ValueError(f"--map takes two of {', '.join(parameters)}")
    return names[0], names[1]


def _describe_size(study: Study) -> str:
    """Say how many models and fits the study has."""
    count = study.fit_count()
    fits = f"{count.least:,} fits"
    if study.strategy == "five_step":
        fits = f"at most {fits}"
    if count.most > count.least:
        fits += f" (up to {count.most:,} where the sign of the dependence is in doubt)"
    return f"{study.count:,} models, {fits}"


def _summarise(result: Sweep, folder: Path, map_axes: tuple[str, str] | None, csv: bool) -> None:
    """Print the summary, and write it, the report and any CSV next to the results."""
    summary = str(result)
    print(summary)
    (folder / "summary.txt").write_text(summary + "\n")
    report_files = write_sweep_report(folder, result, summary, map_axes)
    written = ["results.parquet", "summary.txt", *report_files]
    if csv:
        result.write_csv()
        written.append("results.csv")
    print(f"\nWrote {', '.join(written)} in {folder}")
