"""The recordings entered later and on the move, which gives maps that nothing was tuned on."""

from harness import MRCLAM, Drive, heading, in_parallel, median_and_worst, row

# A label, its recordings, whether the bearings keep their ids, and the seconds that are skipped.
ROWS = (
    ("`office`", ["office"], True, range(10, 70, 10)),
    ("`office-hard`", ["office-hard"], True, range(10, 70, 10)),
    ("`woods`", ["woods"], True, range(100, 700, 100)),
    ("`woods`, ids removed", ["woods"], False, range(100, 700, 100)),
    ("`mrclam-6`", MRCLAM, True, range(50, 350, 50)),
)


def errors(name, with_ids, skipped):
    drive = Drive.recorded(name).entered_after(skipped)
    score = (drive if with_ids else drive.without_ids()).score(refine=True)
    return score["error_m"], score["refined_error_m"]


def table():
    heading("Recording", "Runs", "Live, median", "Worst", "Refined, median", "Worst")
    for label, names, with_ids, skips in ROWS:
        jobs = [(name, with_ids, skipped) for name in names for skipped in skips]
        live, refined = zip(*in_parallel(errors, jobs), strict=True)
        row(label, len(jobs), *median_and_worst(live), *median_and_worst(refined))
