"""The same queues in SimPy and Ciw, on given inputs. The benchmarks time these too."""

import ciw
import numpy as np
import simpy


def simpy_departures(arrivals, services, servers, keys=None, patience=None, absences=(), room=np.inf):
    """The lowest of `keys` is served first. Each absence (from, to) takes a server away once one is free."""
    environment = simpy.Environment()
    station = (simpy.Resource if keys is None else simpy.PriorityResource)(environment, servers)
    departures = np.empty(len(arrivals))

    waiting = set()

    def customer(number):
        if station.count == servers and len(waiting) >= room:
            departures[number] = environment.now
            return
        waiting.add(number)
        with station.request() if keys is None else station.request(keys[number]) as request:
            yield request if patience is None else request | environment.timeout(patience[number])
            waiting.remove(number)
            if request.triggered:
                yield environment.timeout(services[number])
        departures[number] = environment.now

    def source():
        for number, time in enumerate(arrivals):
            yield environment.timeout(max(time - environment.now, 0))
            environment.process(customer(number))

    def absence(start, end):
        yield environment.timeout(start)
        with station.request(-np.inf):
            yield environment.timeout(end - start)

    for start, end in absences:
        environment.process(absence(start, end))
    environment.process(source())
    environment.run()
    return departures


class Prepared(ciw.dists.Distribution):
    def __init__(self, services):
        self.services = services

    def sample(self, t=None, ind=None):
        return float(self.services[ind.id_number - 1][len(ind.data_records)])


def ciw_departures(arrivals, services, servers, routes=None, sharing=False, **extra):
    """`services` and `routes` have shape (customers, visits), and everyone enters at the first station."""
    if routes is not None:
        onward = [[int(station) + 1 for station in route[1:] if station >= 0] for route in routes]
        extra["routing"] = ciw.routing.ProcessBased(lambda customer, simulation: onward[customer.id_number - 1])
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*np.diff(arrivals, prepend=0), np.inf])]
        + [None] * (len(servers) - 1),
        service_distributions=[Prepared(services) for _ in servers],
        number_of_servers=servers,
        **extra,
    )
    simulation = ciw.Simulation(network, node_class=ciw.PSNode if sharing else ciw.Node)
    simulation.simulate_until_max_customers(len(arrivals), method="Finish")
    left = sorted(simulation.nodes[-1].all_individuals, key=lambda customer: customer.id_number)
    return np.array([customer.data_records[-1].exit_date for customer in left])
