"""Count the customers in the system."""

import numpy as np


def mean_in_system(arrival: np.ndarray, departure: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the time average of the number in the system between each two ``edges``."""

    def area(times: np.ndarray) -> np.ndarray:
        times = np.sort(np.minimum(times, edges[-1]) - edges[0])
        before = np.searchsorted(times, edges - edges[0])
        return before * (edges - edges[0]) - np.append(0, np.cumsum(times))[before]

    return np.diff(area(arrival) - area(departure)) / np.diff(edges)


def number_present(arrival: np.ndarray, departure: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Count the customers who are present just before each of ``moments``."""
    return np.searchsorted(np.sort(arrival), moments) - np.searchsorted(np.sort(departure), moments)


def crowding(arrival: np.ndarray, departure: np.ndarray, long_stay: float) -> np.ndarray:
    """Count those whom each of one system's sorted arrivals finds present, but for the very longest stays."""
    return np.arange(len(arrival)) - np.searchsorted(np.sort(np.minimum(departure, arrival + long_stay)), arrival)
