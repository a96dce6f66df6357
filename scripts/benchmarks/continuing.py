"""Going on from January's taxi model with February, beside training on both. Both are scored on March."""

from measure import show, taxi, timed

import dgst

january, february, march = (dgst.read_log(taxi(month)) for month in (1, 2, 3))
both = dgst.read_log([taxi(1), taxi(2)])
first = dgst.fit(january, progress=False)
short, continued = timed(lambda: dgst.fit(february, init=first, progress=False))
long, whole = timed(lambda: dgst.fit(both, progress=False))
for title, history in (("no history", None), ("both months as history", both)):
    alone, own, peer = (dgst.evaluate(model, march, history)["log_crps"] for model in (first, continued, whole))
    show(f"{title}: log-CRPS {own:.4f} over {peer:.4f} (January alone {alone:.4f})", own / peer, most=1.01)
show(f"going on: {short:.1f} s over {long:.1f} s for both", short / long, most=0.25)
