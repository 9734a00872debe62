"""Run the benchmark suite, and print its results as Markdown tables.

Arguments go to pytest, so `python -m benchmarks -k optimum` runs a part.
"""

import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree


def three_digits(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds):
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{three_digits(seconds / size)} {unit}"


def least_time(row):
    return row["extra_info"].get("seconds", row["stats"]["min"])


def print_counts(group, rows):
    outcomes = "answered", "refused", "slow"
    print(f"\n### {group}\n\n| | {' | '.join(outcomes)} |\n|---|--:|--:|--:|")
    for row in rows:
        counts = " | ".join(str(row["counts"].get(outcome, 0)) for outcome in outcomes)
        print(f"| {row['name']} | {counts} |")


def print_tables(results):
    """Print one table for each group, with times as ratios to its first row."""
    for group in dict.fromkeys(result["group"] for result in results):
        rows = [result for result in results if result["group"] == group]
        if "counts" in rows[0]["extra_info"]:
            print_counts(group, [row["extra_info"] for row in rows])
            continue
        print(f"\n### {group}\n\n| | time | ratio | peak MiB | error |\n|---|--:|--:|--:|--:|")
        for row in rows:
            facts, time = row["extra_info"], least_time(row)
            cells = [
                facts["name"],
                duration(time),
                three_digits(time / least_time(rows[0])),
                "" if facts["peak"] is None else f"{facts['peak'] / 2**20:,.0f}",
                "" if facts["error"] is None else f"{facts['error']:.0e}",
            ]
            print(f"| {' | '.join(cells)} |")


def main():
    with tempfile.TemporaryDirectory() as folder:
        results, outcomes = Path(folder, "results.json"), Path(folder, "outcomes.xml")
        command = [sys.executable, "-m", "pytest", Path(__file__).parent, "-q", "--benchmark-quiet"]
        options = [f"--benchmark-json={results}", f"--junit-xml={outcomes}", *sys.argv[1:]]
        status = subprocess.call([*command, *options], stdout=sys.stderr)
        if results.exists() and results.stat().st_size:
            report = json.loads(results.read_text())
            processor = report["machine_info"]["cpu"].get("brand_raw", platform.machine())
            print(f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}")
            print_tables(report["benchmarks"])
        for case in ElementTree.parse(outcomes).iter("testcase") if outcomes.exists() else ():
            for skip in case.iter("skipped"):
                print(f"\nskipped: {case.get('name')}: {skip.get('message')}")
    sys.exit(status)


if __name__ == "__main__":
    main()
