import math

import numpy as np
import pytest
import torch
from peers import ciw_departures
from test_queues import inputs, same, within

import dgst
from dgst import queues


@pytest.mark.parametrize("speed", [[1, 1, 1, 1], np.ones(4), lambda present: (4 / present).clamp(max=1)])
def test_shared_cores_are_ciw_s(speed):
    arrivals, work = inputs(300, load=3.6)
    run = queues.Station("processor_sharing", speed=speed)(arrivals, work)
    assert (run.stay > work + 1).any()
    same(run.departure, ciw_departures(arrivals.numpy(), work[:, None], [math.inf], sharing=True, ps_thresholds=[4]))


def test_a_speed_of_one_is_the_plain_processor_also_at_unix_time():
    arrivals, work = inputs(3, 500)
    arrivals = (arrivals * 1024).round() / 1024
    same(
        queues.processor_sharing(arrivals + 1.7e9, work, speed=[1]).stay, queues.processor_sharing(arrivals, work).stay
    )
    assert queues.processor_sharing([], [], speed=[1, 1]).records().empty


def test_any_speeds_follow_the_birth_death_law():
    arrivals, work = inputs(30, 10_000, load=1)
    found = queues.processor_sharing(arrivals, work, speed=[0.5, 0.9, 0.5]).statistics(0.999)
    chances = np.cumprod([1, 1 / 0.5, 1 / 1.8, *[1 / 1.5] * 200])
    within(found["in_system"], np.average(np.arange(len(chances)), weights=chances))
    within(found["utilisation"], 1 / 1.8)


@pytest.mark.parametrize("as_function", [False, True])
def test_gradients_with_speeds_are_those_of_finite_differences(as_function):
    def stays(arrivals, work, values):
        speed = (lambda present: values[0] * present ** -values[2]) if as_function else values
        return queues.processor_sharing(arrivals, work, lengths=[20, 11], speed=speed).stay

    values = torch.tensor([0.8, 0.9, 0.45], dtype=torch.float64)
    assert torch.autograd.gradcheck(stays, [each.requires_grad_() for each in (*inputs(2, 20), values)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: queues.processor_sharing([0], [1], speed=[]), "must list"),
        (lambda: queues.processor_sharing([0], [1], speed=2), "must list"),
        (lambda: queues.processor_sharing([0, 1], 1, speed=lambda present: 2 - present), "0.0 with 2 present"),
        (lambda: queues.processor_sharing([0, 1], 1, speed=lambda present: 1), "each count"),
        (lambda: queues.Station("processor_sharing", speed=[1, math.nan]), "positive"),
        (lambda: queues.Station(speed=[1]), "takes no speed"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(dgst.InputError, match=message):
        call()
