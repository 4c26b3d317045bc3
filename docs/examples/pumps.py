"""Made-up readings from two pumps. Three times, the south pump's flow is too low."""

import numpy as np
from topic import fill


def readings():
    random = np.random.default_rng(0)
    for number in range(2000):
        for pump in ["north", "south"]:
            # Every sensor follows the pump's load, with a little noise.
            level = random.normal() + random.normal(scale=0.1, size=4)
            if pump == "south" and number in (1200, 1500, 1800):
                level[3] -= 1.5
            temp, pressure, rpm, flow = level * [3, 20_000, 100, 5] + [60, 300_000, 1500, 40]
            reading = {"temp": temp, "pressure": pressure, "rpm": rpm, "flow": flow}
            yield pump, {name: round(value, 1) for name, value in reading.items()}


fill("plant.pumps", 2, readings())
