"""A user's program, written against release d86e56a. It must run unchanged on every later one."""

import torch

import dgst
from dgst.networks.model import NetworkModel
from dgst.networks.workload import NetworkWorkload


def main(network_folder, station_folder):
    model, station = dgst.load(network_folder), dgst.load(station_folder)
    table = dgst.datasets.emergency_department(3, seed=1)
    history, log = dgst.read_log(table, case="patient", station="step", categorical=["urgency"]).split(0.3)

    workload = model.workload("12h", 2, history, 1, include_open=True, speed={"scan": 1.2})
    run = workload.run({"doctor": 5}, work=1.1 * workload.work)
    (slopes,) = torch.autograd.grad(run.stay.sum(), workload.work)
    plan = dgst.staff(model, history, station="doctor", within="10min", horizon="8h", period="4h", paths=10)
    metrics = dgst.evaluate(model, log, history, draws=4)
    tables = {
        "simulate": model.simulate("6h", 2, history, servers={"scan": 2}, include_open=True, include_abandoned=True),
        "replay": model.replay(log, history, paths=2),
        "generate": model.generate("6h", history),
        "predict": model.predict(log, history, quantiles=[0.5], draws=50),
        "forecast": model.forecast("6h", history),
        "workload": workload.to_frame(),
        "records": run.records(),
        "bottlenecks": dgst.bottlenecks(model, history, horizon="1d", paths=3),
        "schedule": plan.schedule,
    }
    return {
        "columns": {name: list(table.columns) for name, table in tables.items()},
        "metrics": [*metrics, *(f"replay {key}" for key in metrics["replay"])],
        "networks": [isinstance(model, NetworkModel), isinstance(station, NetworkModel)],
        "workloads": [isinstance(each, NetworkWorkload) for each in (workload, station.workload("1h", 1))],
        "system": [model.system.kind, model.system.pools, model.system.delays, station.system.desks.concurrency],
        "parts": list(model.networks),
        "stations": workload.stations,
        "shapes": [each.ndim for each in (workload.routes, workload.work, workload.delays, run.wait, run.stay)],
        "has_gradients": bool(slopes.any()),
    }
