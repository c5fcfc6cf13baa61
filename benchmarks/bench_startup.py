"""The default `compare` as a whole process: what its report, its evidence and a first run add."""

from functools import partial

from timing import race, run_command, show_time_ratio, time_once


def main() -> None:
    print_table = partial(run_command, "compare", "--no-report")
    table, with_report, without_evidence = race(
        print_table,
        partial(run_command, "compare"),
        partial(print_table, "--evidence", "off"),
        rounds=3,
    )
    first_run = time_once(partial(print_table, first_run=True))

    show_time_ratio("compare with its report, against the table alone", with_report, table)
    show_time_ratio("The table, against one without evidence", table, without_evidence)
    show_time_ratio("The table on a first run, against a later one", first_run, table)


if __name__ == "__main__":
    main()
