"""February's taxi trips continued into March, a year's simulation, and the speed of sampling and simulating."""

import numpy as np
import pandas as pd
from measure import show, taxi, timed

import dgst
from dgst.logs.log import customers_of
from dgst.model import fitted_of
from dgst.reports.futures import Course, agreement
from dgst.simulation.futures import simulate
from dgst.simulation.scene import Scene

february, march = dgst.read_log(taxi(2)), dgst.read_log(taxi(3))
model = dgst.fit(february, progress=False)

scene = Scene.of(fitted_of(model), customers_of(february), "2022-03-01")
found = agreement(Course.of(simulate(scene, "7d", 30, 0)), customers_of(march).after(scene.history)[0])
show("first week of March: arrivals over the real ones", found["arrivals"] / found["observed_arrivals"], 0.9, 1.1)
show("mean number in the system over the real one", found["in_system"] / found["observed_in_system"], 0.95, 1.05)
show("correlation with the real hourly counts", found["correlation"], least=0.9)

seconds, draws = timed(lambda: model.sample(february))
show("draws per second", draws.size / seconds, least=1e6)
seconds, futures = timed(lambda: model.simulate("3d", paths=100, history=february))
show("simulated customers per second over 100 paths", len(futures) / seconds, least=1e5)

seconds, year = timed(lambda: model.simulate("364d", paths=1, history=february))
weeks = year.groupby((year["arrival"] - year["arrival"][0]) // pd.Timedelta("7D"))["duration"].agg(["size", "median"])
real = february.to_frame()
show("a year on one path, seconds", seconds)
for quarter, part in enumerate(np.split(weeks.to_numpy()[:52], 4), 1):
    show(f"quarter {quarter}: arrivals over February's", part[:, 0].mean() / (len(real) / 4))
    show(f"quarter {quarter}: median duration over February's", part[:, 1].mean() / real["duration"].median(), 0.9, 1.1)
cold = model.simulate("364d", paths=1)["duration"]
show("the same from empty: the last quarter's", cold[-len(cold) // 4 :].median() / real["duration"].median(), 0.9, 1.1)
