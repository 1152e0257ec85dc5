"""What the EEG's markers and table hold besides conditions: further stimuli, and spans marked bad."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bids_jointconn.dataset.clocks.alignment import share_marked
from bids_jointconn.dataset.clocks.cuts import CUT_NAME
from bids_jointconn.dataset.events.tables import BAD_SPAN, TECHNICAL

RESPONSE_ONLY = "response_only"  # the column of an aligned table that sets such stimuli apart from conditions
FEWEST = 8
SHORTEST_INTERVAL = 0.25  # seconds; faster markers are a machine's
SAME_SAMPLE = 0.006  # seconds


def further_stimuli(
    marks: dict[str, np.ndarray], conditions: pd.DataFrame, fewest: int = FEWEST, wanted: Collection[str] = ()
) -> pd.DataFrame:
    """The trains of `marks` that are `wanted`, or that repeat neither the conditions' onsets nor each other. Left in
    the EEG, the responses to them would look like edges."""
    known, rows = np.sort(conditions["onset"].to_numpy(float)), list[tuple[float, float, str]]()
    for label in sorted(marks, key=lambda name: name not in wanted):
        times = np.unique(marks[label])
        technical = not label or TECHNICAL.search(label) or CUT_NAME.search(label)
        unlikely = technical or len(times) < fewest or np.median(np.diff(times)) < SHORTEST_INTERVAL
        if label in wanted or (not unlikely and share_marked(times, known, SAME_SAMPLE) < 0.8):
            rows += [(time, 0.0, label) for time in times]
            known = np.union1d(known, times)
    return pd.DataFrame(sorted(rows), columns=["onset", "duration", "trial_type"])


def with_stimuli(conditions: pd.DataFrame, stimuli: pd.DataFrame) -> pd.DataFrame:
    """One table of the conditions and the further stimuli, with a column that tells them apart."""
    conditions = conditions.drop(columns=RESPONSE_ONLY, errors="ignore")
    if not len(stimuli):
        return conditions
    parts = [conditions.assign(**{RESPONSE_ONLY: "false"}), stimuli.assign(**{RESPONSE_ONLY: "true"})]
    return pd.concat([part for part in parts if len(part)]).sort_values("onset", kind="stable")


def with_bad_spans(events: pd.DataFrame, spans: list[list]) -> pd.DataFrame:
    """With a row for each of `spans` (onset, duration, BAD_ label), since mne-bids reads annotations from the table."""
    rows = pd.DataFrame(spans, columns=["onset", "duration", "trial_type"])
    if not len(rows) or not len(events):
        return rows if len(rows) else events
    return pd.concat([events, rows]).sort_values("onset", kind="stable")


def marks_bad_data(label: str, labels: Collection[str] = ()) -> bool:
    """MNE's rule for annotations. Among `labels` that have `good_outcome`, however, `bad_outcome` is a condition."""
    if CUT_NAME.search(label):
        return False
    if BAD_SPAN.match(label) or label.startswith(("BAD", "EDGE")):
        return True
    return label.lower().startswith("bad") and f"good{label[3:]}".lower() not in map(str.lower, labels)


def bad_spans(table: pd.DataFrame) -> list[list[float]]:
    """Onset and duration of the rows that annotate bad data, as mne-bids writes them."""
    rows = table[[bool(BAD_SPAN.match(label)) for label in table["trial_type"]]] if len(table) else table
    rows = rows[[not CUT_NAME.search(label) for label in rows["trial_type"]]] if len(rows) else rows
    return rows[["onset", "duration"]].to_numpy(float).tolist()
