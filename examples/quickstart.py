"""Find the changes in a real series, offline and online, and save a picture.

The series ships with river: the passengers at JFK airport in each month from 1977. It grows, and has a strong yearly
season. Neither detector is told about either.
"""

import argparse

from river.drift.datasets import AirlinePassengers

from scanb_plugins import ScanB, ScanBDrift, plot

HISTORY = 24 * 12


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="quickstart.png", help="where to save the picture")
    output = parser.parse_args().output
    months = [x["date"] for x, _ in AirlinePassengers()]
    rows = [{"traffic": passengers} for _, passengers in AirlinePassengers()]

    algo = ScanB(alpha=0.05).fit(rows, t=months)
    print(f"Offline, the whole series at once:\n{algo.summary()}\n")

    detector = ScanBDrift(arl=100 * 12).fit(rows[:HISTORY], t=months[:HISTORY])  # one false alarm a century
    print("Online, a month at a time after 24 years of history:")
    for row, month in zip(rows[HISTORY:], months[HISTORY:], strict=True):
        detector.update(row, t=month)
        if detector.drift_detected:
            print(f"- {detector.alarm}")

    plot.changes(algo)[0].figure.savefig(output)
    print(f"\nSaved {output}")


if __name__ == "__main__":
    main()
