"""The splits that the search has found. They share islands, so that none is checked twice."""

import numpy as np

from pace_pl.islanding.graph import WorkingGraph

# A screened island is known to collapse, but not by how much.
UNSEEN, SCREENED, CHECKED = range(3)
ISLAND = np.dtype(
    [
        *[(name, "i8") for name in ("group", "stage")],
        # These are forecasts until the island is checked.
        *[(name, "f8") for name in ("lost_mw", "excess_mw", "violation_mw", "shed_share")],
        *[(name, "?") for name in ("passed", "secure", "unsolved", "collapses")],
        ("kind", "i8"),  # islands of one kind have the same violation; 0 means none
        ("uses", "i8"),  # the steps spent on splits that contain it
        ("distance", "f8"),  # from the island that its forecast is based on
    ]
)


class Pool:
    """Hold a table of splits and a table of islands.

    The `islands` field of a split gives rows of both `islands` and `members`.
    """

    def __init__(self, working: WorkingGraph) -> None:
        self._working = working
        self.members = np.zeros((0, working.nodes), dtype=bool)
        self.islands = np.zeros(0, ISLAND)
        columns = [("islands", "i8", (working.islands,)), ("cut_mw", "f8"), ("visits", "i8")]
        self.splits = np.zeros(0, [*columns, ("refused", "?")])
        self._rows: dict[bytes, int] = {}
        self._seen: set[tuple[int, ...]] = set()

    def add(self, labellings: np.ndarray) -> np.ndarray:
        """Store the splits that are new, and return the rows of the new islands."""
        inside = labellings[:, None] == np.arange(self._working.islands)[:, None]
        before, members, groups, splits = len(self._rows), [], [], []
        for split, cut in zip(inside, self._working.cut(labellings), strict=True):
            keys = [packed.tobytes() for packed in np.packbits(split, axis=1)]
            for group, key in enumerate(keys):
                if key not in self._rows:
                    self._rows[key] = len(self._rows)
                    members.append(split[group])
                    groups.append(group)
            if (rows := tuple(self._rows[key] for key in keys)) not in self._seen:
                self._seen.add(rows)
                splits.append((rows, round(cut, 9), 0, False))
        if members:
            islands = np.zeros(len(members), ISLAND)
            islands["group"], islands["distance"] = groups, np.inf
            self.islands = np.append(self.islands, islands)
            self.members = np.vstack([self.members, members])
        self.splits = np.append(self.splits, np.array(splits, self.splits.dtype))
        return np.arange(before, len(self._rows))

    def total(self, by_island: np.ndarray) -> np.ndarray:
        """Sum a value over the islands of each split."""
        return by_island[self.splits["islands"]].sum(axis=1)

    def checked(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the splits whose islands are all fully checked, and those islands, (count, K)."""
        splits = np.flatnonzero(self.total(self.islands["stage"] < CHECKED) == 0)
        return splits, self.islands[self.splits["islands"][splits]]

    def changes(self) -> np.ndarray:
        """Count the nodes that each split puts in another island than the first split does."""
        first = self.members[self.splits["islands"][0]]
        return self.total((self.members & ~first[self.islands["group"]]).sum(axis=1))

    def labels(self, split: int) -> np.ndarray:
        return self.members[self.splits["islands"][split]].argmax(axis=0)
