"""Each kind of model on a GPU beside the CPU. `scripts/check-gpu` runs it."""

import sys
from functools import partial

from measure import show, system, timed

import dgst

KINDS = {"ras": [], "mixture": ["model.members=1"], "ns-g": [], "as": ["experiment=paper", "trainer.max_epochs=5"]}
TOLERANCE = 0.03  # of the log-CRPS: devices differ in their random numbers and their batches

train, test = system("h-ps", "data.size=100000").split(0.2)
agreed = True
for name, overrides in KINDS.items():
    scores = {}
    for device, words in (("GPU", ["trainer=gpu", *sys.argv[1:]]), ("CPU", [])):
        try:
            seconds, model = timed(
                partial(dgst.fit, train, name, 0, ["system=none", *overrides, *words], progress=False)
            )
        except dgst.InputError as error:
            sys.exit(str(error))
        show(f"{name} on the {device}: seconds of training", seconds)
        seconds, draws = timed(partial(model.sample, test, history=train))
        show("    draws a second", draws.size / seconds)
        scores[device] = dgst.evaluate(model, test, train)["log_crps"]
    ratio = scores["GPU"] / scores["CPU"]
    show(f"{name}: log-CRPS on the GPU over that on the CPU", ratio, 1 - TOLERANCE, 1 + TOLERANCE)
    agreed &= abs(ratio - 1) <= TOLERANCE
sys.exit(not agreed)
