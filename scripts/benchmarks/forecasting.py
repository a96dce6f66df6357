"""February's taxi trips continued into March, a year's simulation, and the speed of sampling."""

import pandas as pd
from measure import show, taxi, timed

import dgst
from dgst.api import fitted_of
from dgst.evaluation.scores.futures import FuturesTest, Outline
from dgst.logs.log import customers_of
from dgst.simulation.result import simulate_in_parts
from dgst.simulation.scenario import Scenario

YEARS = 8

february, march = dgst.read_log(taxi(2)), dgst.read_log(taxi(3))
model = dgst.fit(february, progress=False)

scenario = Scenario.future(fitted_of(model), customers_of(february), "7d", start="2022-03-01")
happened = customers_of(march).after(scenario.initial.history)[0]
found = FuturesTest.beside(Outline.of(simulate_in_parts(scenario, 30, 0)), happened).metrics()
show("first week of March: arrivals over the real ones", found["arrivals"] / found["observed_arrivals"], 0.9, 1.1)
show("mean number in the system over the real one", found["in_system"] / found["observed_in_system"], 0.95, 1.05)
show("correlation with the real hourly counts", found["correlation"], least=0.9)

seconds, draws = timed(lambda: model.sample(february))
show("draws per second", draws.size / seconds, least=1e6)

year = model.simulate("364d", paths=YEARS, history=february)
quarters = year.groupby((year["arrival"] - year["arrival"].min()) // pd.Timedelta("91D"))
real = february.to_frame()
medians = quarters["duration"].median()[:4]
for quarter, median in enumerate(medians, 1):
    show(f"quarter {quarter}: median duration over February's", median / real["duration"].median(), 0.9, 1.1)
show("the last quarter's over the first's", medians[3] / medians[0], 0.98, 1.02)
shares = [part["PULocationID"].astype(str).value_counts(normalize=True) for part in (real, quarters.get_group(3))]
show("its pickup zones: total variation from February's", shares[0].sub(shares[1], fill_value=0).abs().sum() / 2)
