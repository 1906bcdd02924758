"""From the estimates of single sources to a factor."""

import math
import statistics

from cstardb_compute.schema.reweight import Estimates


def combine(estimates: Estimates) -> tuple[float, float | None]:
    """ln W and its standard error, which a single source cannot give.

    Within each part the exponentials are averaged, never the logarithms. Then the parts are multiplied.
    """
    logarithms, variances = [], []
    for values in estimates.values():
        largest = max(values)
        scaled = [math.exp(value - largest) for value in values]
        mean = statistics.fmean(scaled)
        logarithms.append(largest + math.log(mean))
        if len(values) > 1:
            variances.append(
                math.fsum((x / mean - 1) ** 2 for x in scaled) / (len(values) * (len(values) - 1))
            )
    error = math.sqrt(math.fsum(variances)) if len(variances) == len(estimates) else None
    return math.fsum(logarithms), error
