"""RAS with default settings on the four synthetic systems, and the speed of generating them.

The models are the pretrained ones, which pretrain.py trains on the same 70,000 customers.
"""

from measure import show, system, timed

import dgst

system("h-ps", "data.size=10")
show("5 million H-PS customers, seconds", timed(lambda: system("h-ps", "data.size=5000000"))[0], most=5)
for name in ("h-pt", "nh-pt", "h-ps", "nh-ps"):
    train, test = system(name, "data.size=100000").split(0.3)
    scores = dgst.evaluate(dgst.load(name), test, train)
    title = f"{name}: KS on {len(test):,} rows (resampling {scores['resample']['ks']:.3f})"
    show(title, scores["ks"], most=0.02 if name.endswith("pt") else 0.03)
    if name == "h-ps":
        blind = dgst.evaluate(dgst.fit(train, "ate", progress=False), test, train)["log_crps"]
        show(f"h-ps: log-CRPS {scores['log_crps']:.3f} over ATE's {blind:.3f}", scores["log_crps"] / blind, most=0.9)
