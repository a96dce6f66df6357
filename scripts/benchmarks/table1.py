"""Table 1 of the paper: every model with only the paper's inputs and losses, on seven logs.

Usage: table1.py [FOLDER [SEEDS [LOG ...]]]. It resumes in that folder, and prints the manual's tables.
"""

import sys
from pathlib import Path

import pandas as pd
from measure import DGST, command, real, taxi

FAMILIES = [f"{kind}-{family}" for kind in ("nte", "ns") for family in "gepcl"]
ADVERSARIAL = ["ate", "as", "rate", "ras"]
LOGS = {
    **{name.upper(): [f"data={name}", "data.size=30000"] for name in ("nh-pt", "nh-ps", "h-pt", "h-ps")},
    "GitHub": [real("github/facebook_react.csv"), real("github/vercel_next.js.csv")],
    "Taxi": [taxi(1)],
    "Stack Exchange": [real("stackexchange/travel_Posts.csv.gz")],
}


def compare(name: str, models: list[str], seeds: int) -> pd.DataFrame:
    out = folder / name.lower().replace(" ", "-")
    words = ["experiment=paper", f"models={','.join(models)}", f"seeds={seeds}", f"out={out}"]
    command(*DGST, "compare", *LOGS[name], *words)
    return pd.read_csv(out / "metrics.csv", index_col="model")


folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/table1")
seeds = int(sys.argv[2]) if len(sys.argv) > 2 else 3
columns = {}
for name in sys.argv[3:] or LOGS:
    # Like the paper, show each parametric kind by its family with the best KS. The first seed chooses it.
    ks = compare(name, FAMILIES, 1).ks
    best = [ks[[each for each in FAMILIES if each.startswith(kind)]].idxmin() for kind in ("nte", "ns")]
    columns[name] = compare(name, [*best, *ADVERSARIAL], seeds).loc[[*best, *ADVERSARIAL, "resample"]]

for score in ("ks", "log_crps", "error"):
    print(f"\n| {score} | {' | '.join(columns)} |\n|{' --- |' * (len(columns) + 1)}")
    for place, model in enumerate(["NTE", "NS", "ATE", "AS", "RATE", "RAS", "Resample"]):
        rows = [table.iloc[place] for table in columns.values()]
        form = ".3g" if score == "error" else ".3f"
        spreads = [f" ± {row[f'{score}_sd']:{form}}" if seeds > 1 else "" for row in rows]
        cells = [
            f"{row[score]:{form}}{spread}" + f" ({row.name[-1]})" * (place < 2)
            for row, spread in zip(rows, spreads, strict=True)
        ]
        print(f"| {model} | {' | '.join(cells)} |")
